-- Limits are stored as the API gives them: [{"amount": 100, "per": "second"}].
create function strathon_auth.are_limits(limits jsonb) returns boolean immutable language sql
return limits = jsonb_path_query_array(limits, 'strict $[*] ? (@.amount >= 0 && @.amount <= 9007199254740991
  && @.amount == @.amount.floor() && @.per like_regex "^(second|minute|hour|day|month|total)$")');

-- A meter is what counters belong to: a project, or a key with all its successors. Null stands for the key's own id.
alter table strathon_auth.api_keys add limits jsonb, add meter_id uuid,
  add constraint api_keys_limits_check check (strathon_auth.are_limits(limits)) not valid;

-- A trigger, so that a rotation by an older replica neither drops a limit nor refills it.
create function strathon_auth.inherit_limits() returns trigger language plpgsql as $$
begin
  select coalesce(meter_id, id), coalesce(new.limits, limits) into new.meter_id, new.limits
  from (select) one left join strathon_auth.api_keys on id = new.rotated_from_id and project_id = new.project_id;
  return new;
end
$$;

create trigger inherit_limits before insert on strathon_auth.api_keys
for each row when (new.rotated_from_id is not null) execute function strathon_auth.inherit_limits();

-- Not a column of `projects`, whose shape the prepared statements of older replicas depend on.
create table strathon_auth.project_limits (
  project_id uuid primary key references strathon_auth.projects on delete cascade,
  limits jsonb not null check (strathon_auth.are_limits(limits))
);

-- No key is kept yet of a project that this very transaction made.
create function strathon_auth.is_new_project(project_id uuid) returns boolean stable language sql
return exists (select from strathon_auth.projects where id = project_id and created_at = now());

create trigger restamp_on_insert after insert on strathon_auth.project_limits
for each row when (not strathon_auth.is_new_project(new.project_id)) execute function strathon_auth.restamp_all();

create trigger restamp_on_change after update or delete on strathon_auth.project_limits
for each row execute function strathon_auth.restamp_all();

create trigger restamp_on_truncate after truncate on strathon_auth.project_limits
for each statement execute function strathon_auth.restamp_all();

alter table strathon_auth.project_limits enable always trigger restamp_on_insert,
  enable always trigger restamp_on_change, enable always trigger restamp_on_truncate;

-- The ledger. A replica draws permits from it before it spends them.
create table strathon_auth.limit_counters (
  meter_id uuid not null,
  resets_at timestamptz not null default '-infinity',
  drawn bigint not null default 0,
  -- Until then, some of what is drawn may yet be given back.
  held_until timestamptz not null default '-infinity',
  per text collate "C" not null,
  primary key (meter_id, per)
) with (fillfactor = 70);

create function strathon_auth.window_end(per text, moment timestamptz) returns timestamptz stable language sql
return case per when 'total' then 'infinity'
  else (date_trunc(per, moment at time zone 'UTC') + ('1 ' || per)::interval) at time zone 'UTC' end;

-- src/store/limits.ts describes a draw and its result. Rows are locked in one order, so draws cannot deadlock.
create function strathon_auth.draw(draws jsonb)
returns table (n bigint, granted bigint, undrawn bigint, resets_at bigint, resets_in_ms bigint, held_ms bigint)
-- A plan made while the table was small would scan it for each draw, long after it has grown.
language plpgsql set enable_seqscan = off as $$
declare
  d record;
  counter strathon_auth.limit_counters;
  moment timestamptz;
  ahead bigint;
begin
  for d in
    select * from rows from (jsonb_to_recordset(draws) as (
      "meterId" uuid, per text, amount bigint, need bigint, smallest bigint, ahead bigint, unused bigint, "resetsAt" bigint
    )) with ordinality order by "meterId", per
  loop
    loop
      select * into counter from strathon_auth.limit_counters where meter_id = d."meterId" and per = d.per for update;
      exit when found;
      insert into strathon_auth.limit_counters (meter_id, per) values (d."meterId", d.per) on conflict do nothing;
    end loop;

    -- Read under the lock. If the clock is set back, the later window stays.
    moment := clock_timestamp();
    if moment >= counter.resets_at then
      counter.resets_at := strathon_auth.window_end(d.per, moment);
      counter.drawn := 0;
    end if;
    resets_at := case when d.per <> 'total' then date_part('epoch', counter.resets_at) end;
    if resets_at is not distinct from d."resetsAt" then
      counter.drawn := greatest(0, counter.drawn - d.unused);
    end if;

    undrawn := greatest(0, d.amount - counter.drawn);
    granted := case when undrawn < d.smallest then 0 else least(undrawn, d.need) end;
    -- Draws become exact as a limit runs out.
    ahead := case when undrawn - granted < 64 then 0 else least(d.ahead, (undrawn - granted) / 16) end;
    granted := granted + ahead;
    undrawn := undrawn - granted;
    if granted > 0 then
      counter.held_until := greatest(counter.held_until, moment + case ahead when 0 then 150 else 800 end * interval '1 ms');
    end if;
    update strathon_auth.limit_counters
    set resets_at = counter.resets_at, drawn = counter.drawn + granted, held_until = counter.held_until
    where meter_id = d."meterId" and per = d.per;

    n := d.ordinality;
    resets_in_ms := ceil((resets_at - date_part('epoch', moment)) * 1000);
    held_ms := ceil(date_part('epoch', greatest(counter.held_until, moment) - moment) * 1000);
    return next;
  end loop;
end
$$;
