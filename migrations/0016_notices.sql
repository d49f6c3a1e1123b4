-- Notices are audit events about a limit that is running out, or a key that will soon expire. docs/notices.md has the rules.
-- Triggers queue what may need one, since older replicas and hand-typed SQL count too. Replicas work the queues off.

-- The limits to look at. A row is a count that was reached under an amount, or has only nulls if the amount has changed.
create table strathon_auth.limit_notice_queue (
  id bigint generated always as identity primary key,
  meter_id uuid not null,
  per text collate "C" not null,
  window_end timestamptz,
  amount bigint,
  used bigint,
  due_at timestamptz not null default '-infinity'
);
create index limit_notice_queue_by_time on strathon_auth.limit_notice_queue (due_at, id);

-- The keys to look at, 7 days before this time.
create table strathon_auth.expiry_notice_queue (key_id uuid not null, expires_at timestamptz not null);
create index expiry_notice_queue_by_time on strathon_auth.expiry_notice_queue (expires_at);

-- The keys from before this migration are queued in the background, in the order of their ids. The row then goes.
create table strathon_auth.expiry_notice_backlog (last_id uuid primary key);
insert into strathon_auth.expiry_notice_backlog
select '00000000-0000-0000-0000-000000000000' where exists (select from strathon_auth.api_keys);

-- The notices that were given. A row commits with its event.
create table strathon_auth.limit_notices (
  window_end timestamptz not null,
  meter_id uuid not null,
  per text collate "C" not null,
  amount bigint not null,
  action text collate "C" not null,
  primary key (window_end, meter_id, per, amount, action)
);
create table strathon_auth.expiry_notices (
  expires_at timestamptz not null,
  key_id uuid not null,
  primary key (expires_at, key_id)
);

-- A time as the API writes it, or null for infinity.
create function strathon_auth.format_time(moment timestamptz) returns text stable language sql
return to_char(moment at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS.US"+00:00"');

create function strathon_auth.add_notice(project uuid, action text, resource_type text, resource uuid, state jsonb)
returns void language plpgsql as $$
begin
  insert into strathon_auth.audit_events
    (project_id, action, actor_type, actor_id, actor_display, resource_type, resource_id, after_state)
  values (project, action, 'system', 'notices', 'strathon-auth notices', resource_type, resource, state);
end
$$;

-- The counts from which a limit is near, and reached. A limit of which nothing is used is neither, even if its amount is 0.
create function strathon_auth.near_at(amount bigint) returns bigint immutable language sql
return greatest(1, (amount * 4 + 4) / 5);
create function strathon_auth.reached_at(amount bigint) returns bigint immutable language sql
return greatest(1, amount);

-- Those two split all counts into three bands. This gives the band that holds `used`. With no limit, there is one band.
create function strathon_auth.band_of(used bigint, amount bigint) returns int8range immutable language sql
return case
  when amount is null then int8range(null, null)
  when used < strathon_auth.near_at(amount) then int8range(null, strathon_auth.near_at(amount))
  when used < strathon_auth.reached_at(amount) then int8range(strathon_auth.near_at(amount), strathon_auth.reached_at(amount))
  else int8range(strathon_auth.reached_at(amount), null)
end;

-- Whose limit a counter counts, by the rule of amount_of(). All is null if there is nobody left to tell.
create function strathon_auth.limit_owner(meter uuid, of_per text,
  out project uuid, out resource_type text, out resource uuid, out amount bigint)
stable language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
begin
  select project_id, kind, id, (own ->> 'amount')::bigint into project, resource_type, resource, amount
  from (
    select project_id, 'project' as kind, project_id as id, limits, now() as created_at
    from strathon_auth.project_limits where project_id = meter
    -- An OR would need a bitmap scan, which some callers switch off.
    union all select project_id, 'api_key', id, limits, created_at from (
      select * from strathon_auth.api_keys where id = meter union all select * from strathon_auth.api_keys where meter_id = meter
    ) keys where (revoked_at is null) is true and (deprecated_at is null or expires_at > now())
  ) owners, jsonb_array_elements(limits) own
  where own ->> 'per' = of_per and (select deleted_at is null from strathon_auth.projects p where p.id = project_id)
  order by created_at desc limit 1;
end
$$;

-- Gives those of the two notices that this count calls for, and that were not given yet.
create function strathon_auth.give_limit_notices(meter uuid, of_per text, ends timestamptz, of_amount bigint, used bigint)
returns void language plpgsql as $$
declare
  owner record := strathon_auth.limit_owner(meter, of_per);
  notice text;
begin
  foreach notice in array '{limit.near,limit.reached}'::text[] loop
    exit when owner.project is null or of_amount is null or used is null or used < case notice
      when 'limit.near' then strathon_auth.near_at(of_amount) else strathon_auth.reached_at(of_amount) end;
    insert into strathon_auth.limit_notices values (ends, meter, of_per, of_amount, notice) on conflict do nothing;
    continue when not found;
    perform strathon_auth.add_notice(owner.project, notice, owner.resource_type, owner.resource, jsonb_build_object(
      'per', of_per, 'amount', of_amount, 'used', used, 'window_end', strathon_auth.format_time(ends),
      'window_start', strathon_auth.format_time((
        select starts_at from strathon_auth.limit_periods where meter_id = meter and per = of_per and ends_at = ends))));
  end loop;
end
$$;

-- Gives the notices for a row of the queue, and says whether it is done with. It waits for no counter's lock.
create function strathon_auth.check_limit(queued strathon_auth.limit_notice_queue) returns boolean language plpgsql as $$
declare
  amount_now bigint := (strathon_auth.limit_owner(queued.meter_id, queued.per)).amount;
  counter strathon_auth.limit_counters;
  at_most bigint;
  at_least bigint;
  its_amount bigint := amount_now;
begin
  perform strathon_auth.give_limit_notices(queued.meter_id, queued.per, queued.window_end, queued.amount, queued.used);

  select * into counter from strathon_auth.limit_counters where meter_id = queued.meter_id and per = queued.per;
  if queued.window_end > clock_timestamp() and queued.window_end = counter.resets_at then
    at_most := counter.drawn;
    at_least := strathon_auth.surely_used(counter, clock_timestamp());
  else
    select used, case when closed then used else 0 end, amount into at_most, at_least, its_amount
    from strathon_auth.periods where meter_id = queued.meter_id and per = queued.per and ends_at = queued.window_end;
  end if;
  perform strathon_auth.give_limit_notices(queued.meter_id, queued.per, queued.window_end, its_amount, at_least);

  -- The amount has changed. If the count has left this band meanwhile, the trigger queues it again.
  if counter.band <> strathon_auth.band_of(counter.drawn, amount_now) then
    update strathon_auth.limit_counters set band = strathon_auth.band_of(counter.drawn, amount_now)
    where (meter_id, per) = (
      select meter_id, per from strathon_auth.limit_counters
      where meter_id = queued.meter_id and per = queued.per for update skip locked);
    if not found then
      return false;
    end if;
  end if;
  return at_most is null or strathon_auth.band_of(at_least, its_amount) = strathon_auth.band_of(at_most, its_amount);
end
$$;

-- Looks at some of the queued limits, and says how many. Only one call may run at a time.
create function strathon_auth.check_limits(at_most int) returns int
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  moment timestamptz := clock_timestamp();
  queued strathon_auth.limit_notice_queue;
  is_new_amount boolean;
  how_many int := 0;
begin
  for queued in select * from strathon_auth.limit_notice_queue where due_at <= moment order by due_at, id limit at_most loop
    how_many := how_many + 1;
    is_new_amount := queued.window_end is null;
    queued.window_end := coalesce(queued.window_end, (
      select resets_at from strathon_auth.limit_counters where meter_id = queued.meter_id and per = queued.per and resets_at > moment
    ), '-infinity');
    -- A new amount gets a second look, for any spending that read the old one and has not yet committed.
    if strathon_auth.check_limit(queued) and not is_new_amount then
      delete from strathon_auth.limit_notice_queue where id = queued.id;
    else
      update strathon_auth.limit_notice_queue set window_end = queued.window_end, due_at = moment + interval '1 s' where id = queued.id;
    end if;
  end loop;
  return how_many;
end
$$;

-- Looks at some of the keys that have 7 days left, and says how many. Only one call may run at a time.
create function strathon_auth.check_expiries(at_most int) returns int
language plpgsql set enable_seqscan = off set enable_bitmapscan = off set jit = off as $$
declare
  week constant interval := '168 hours';
  moment timestamptz := clock_timestamp();
  queued record;
  key record;
  how_many int := 0;
begin
  for queued in
    delete from strathon_auth.expiry_notice_queue where ctid = any(array(
      select ctid from strathon_auth.expiry_notice_queue where expires_at <= moment + week order by expires_at limit at_most
    )) returning *
  loop
    how_many := how_many + 1;
    select id, project_id, name, key_prefix, expires_at into key from strathon_auth.api_keys k
    where id = queued.key_id and expires_at = queued.expires_at and expires_at > moment and revoked_at is null
      and (select deleted_at is null from strathon_auth.projects p where p.id = k.project_id)
      -- The key was given this expiry by the last change that set it, or else when it was made.
      and expires_at >= week + greatest(created_at, (
        select max(occurred_at) filter (where after_state ->> 'expires_at' = strathon_auth.format_time(k.expires_at)
          and before_state -> 'expires_at' <> after_state -> 'expires_at')
        from strathon_auth.audit_events where resource_id = k.id::text));
    continue when not found;
    insert into strathon_auth.expiry_notices values (key.expires_at, key.id) on conflict do nothing;
    continue when not found;
    perform strathon_auth.add_notice(key.project_id, 'api_key.expiring', 'api_key', key.id, jsonb_build_object(
      'name', key.name, 'key_prefix', key.key_prefix, 'expires_at', strathon_auth.format_time(key.expires_at)));
  end loop;
  return how_many;
end
$$;

-- Queues some of the keys from before this migration, and says how many it read. Only one call may run at a time.
create function strathon_auth.queue_old_expiries(at_most int) returns int
language plpgsql set enable_seqscan = off set jit = off as $$
declare
  after uuid;
  ids uuid[];
begin
  delete from strathon_auth.expiry_notice_backlog returning last_id into after;
  if not found then
    return 0;
  end if;
  with keys as (
    select id, created_at, expires_at, revoked_at from strathon_auth.api_keys where id > after order by id limit at_most
  ), queued as (
    insert into strathon_auth.expiry_notice_queue select id, expires_at from keys
    where revoked_at is null and expires_at > now() and expires_at >= created_at + interval '168 hours'
  )
  select array(select id from keys order by id) into ids;
  insert into strathon_auth.expiry_notice_backlog select ids[at_most] where cardinality(ids) = at_most;
  return cardinality(ids);
end
$$;

-- These two run as their owner, so that whoever may change a key or a limit can.
create function strathon_auth.queue_expiry() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into strathon_auth.expiry_notice_queue values (new.id, new.expires_at);
  return null;
end
$$;

create function strathon_auth.queue_new_amounts() returns trigger
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  insert into strathon_auth.limit_notice_queue (meter_id, per)
  select coalesce(changed ->> 'meter_id', changed ->> 'id', changed ->> 'project_id')::uuid, per
  from to_jsonb(new) changed, unnest('{day,week,month,total}'::text[]) per
  where strpos(concat(old.limits, new.limits), per) > 0;
  return null;
end
$$;

-- The count is kept with the amount, so that neither a top-up nor the end of the window can overtake a notice.
create function strathon_auth.change_band() returns trigger language plpgsql as $$
declare
  amount bigint;
begin
  if new.per in ('day', 'week', 'month', 'total') then
    amount := (strathon_auth.limit_owner(new.meter_id, new.per)).amount;
  end if;
  new.band := strathon_auth.band_of(new.drawn, amount);
  if not lower_inf(new.band) and new.resets_at > clock_timestamp() - interval '1 s' then
    insert into strathon_auth.limit_notice_queue (meter_id, per, window_end, amount, used)
    values (new.meter_id, new.per, new.resets_at, amount, strathon_auth.surely_used(new, clock_timestamp()));
  end if;
  return new;
end
$$;

-- A total's window never ends, so its notices are kept for as long as its counter.
create function strathon_auth.forget_total_notices() returns trigger language plpgsql as $$
begin
  delete from strathon_auth.limit_notices where window_end = 'infinity' and meter_id = old.meter_id;
  return null;
end
$$;

-- What follows takes locks, and reads no rows.
create trigger queue_expiry_on_insert after insert on strathon_auth.api_keys
for each row when (new.expires_at >= new.created_at + interval '168 hours') execute function strathon_auth.queue_expiry();

create trigger queue_expiry_on_update after update on strathon_auth.api_keys
for each row when (new.expires_at >= new.created_at + interval '168 hours' and new.revoked_at is null
  and (old.expires_at, old.created_at, old.revoked_at) is distinct from (new.expires_at, new.created_at, new.revoked_at))
execute function strathon_auth.queue_expiry();

-- When a successor is revoked, the amounts of the key before it are in force again.
create trigger queue_new_amounts after update on strathon_auth.api_keys
for each row when (old.limits is distinct from new.limits or (new.meter_id is not null and old.revoked_at is distinct from new.revoked_at))
execute function strathon_auth.queue_new_amounts();

create trigger queue_new_amounts_on_insert after insert on strathon_auth.project_limits
for each row when (not strathon_auth.is_new_project(new.project_id)) execute function strathon_auth.queue_new_amounts();

create trigger queue_new_amounts_on_update after update on strathon_auth.project_limits
for each row when (old.limits <> new.limits) execute function strathon_auth.queue_new_amounts();

alter table strathon_auth.api_keys enable always trigger queue_expiry_on_insert, enable always trigger queue_expiry_on_update,
  enable always trigger queue_new_amounts;
alter table strathon_auth.project_limits enable always trigger queue_new_amounts_on_insert,
  enable always trigger queue_new_amounts_on_update;

alter table strathon_auth.limit_counters
  -- While the count stays in its band, spending pays for one comparison. A counter learns its band when it is first spent from.
  add band int8range not null default '(,1)',
  -- Replicas of 0.2.0 do not say what they hold. So this is what they took in the 2 s from `lent_at`, and in the 2 s before.
  add lent_at timestamptz, add lent bigint, add lent_before bigint;

-- What is used for certain. Permits may yet come back, until they are 2 s late.
create function strathon_auth.surely_used(counter strathon_auth.limit_counters, moment timestamptz) returns bigint
stable language sql
return counter.drawn
  - case when moment < counter.held_until + interval '2 s' then counter.held else 0 end
  - case when moment < counter.lent_at + interval '4 s' then counter.lent else 0 end
  - case when moment < counter.lent_at + interval '2 s' then counter.lent_before else 0 end;

create trigger change_band before update on strathon_auth.limit_counters
for each row when (not new.band @> new.drawn) execute function strathon_auth.change_band();

create trigger forget_total_notices after delete on strathon_auth.limit_counters
for each row when (old.per = 'total') execute function strathon_auth.forget_total_notices();

-- Only replicas of 0.2.0 call this. It does what it did in 0010_periods.sql, and records what it lends.
create or replace function strathon_auth.draw(draws jsonb)
returns table (n bigint, granted bigint, undrawn bigint, resets_at bigint, resets_in_ms bigint, held_ms bigint)
language plpgsql set enable_seqscan = off as $$
declare
  d record;
  counter strathon_auth.limit_counters;
  moment timestamptz;
  ahead bigint;
  slot timestamptz;
begin
  for d in
    select * from rows from (jsonb_to_recordset(draws) as (
      "meterId" uuid, per text, amount bigint, need bigint, smallest bigint, ahead bigint, unused bigint, "resetsAt" bigint
    )) with ordinality order by "meterId", per
  loop
    counter := strathon_auth.current_counter(d."meterId", d.per);
    moment := clock_timestamp();
    slot := greatest(counter.lent_at, date_bin('2 s', moment, 'epoch'));
    if slot is distinct from counter.lent_at then
      counter.lent_before := case when slot = counter.lent_at + interval '2 s' then counter.lent else 0 end;
      counter.lent := 0;
    end if;
    resets_at := case when d.per <> 'total' then date_part('epoch', counter.resets_at) end;
    if resets_at is not distinct from d."resetsAt" then
      counter.drawn := greatest(0, counter.drawn - d.unused);
      counter.lent := greatest(0, counter.lent - greatest(0, d.unused - counter.lent_before));
      counter.lent_before := greatest(0, counter.lent_before - d.unused);
    else
      perform strathon_auth.give_back_to_period(d."meterId", d.per, to_timestamp(d."resetsAt"), d.unused);
    end if;

    undrawn := greatest(0, d.amount - counter.drawn);
    granted := case when undrawn < d.smallest then 0 else least(undrawn, d.need) end;
    ahead := case when undrawn - granted < 64 then 0 else least(d.ahead, (undrawn - granted) / 16) end;
    granted := granted + ahead;
    undrawn := undrawn - granted;
    if granted > 0 then
      counter.held_until := greatest(counter.held_until, moment + case ahead when 0 then 150 else 800 end * interval '1 ms');
    end if;
    update strathon_auth.limit_counters set drawn = counter.drawn + granted, held_until = counter.held_until,
      lent_at = slot, lent = counter.lent + granted, lent_before = counter.lent_before
    where meter_id = d."meterId" and per = d.per;

    n := d.ordinality;
    resets_in_ms := ceil((resets_at - date_part('epoch', moment)) * 1000);
    held_ms := ceil(date_part('epoch', greatest(counter.held_until, moment) - moment) * 1000);
    return next;
  end loop;
end
$$;
