-- Weeks, windows that start on a customer's own date, and a record of every day, week and month that was spent in.
-- The statement that locks the counters comes last but for quick ones, so that spending goes on meanwhile.

create or replace function strathon_auth.are_limits(limits jsonb) returns boolean immutable language sql
return limits = jsonb_path_query_array(limits, 'strict $[*] ? (@.amount >= 0 && @.amount <= 9007199254740991
  && @.amount == @.amount.floor() && @.per like_regex "^(second|minute|hour|day|week|month|total)$")');

-- Finds the successors that share a counter.
create index api_keys_by_meter on strathon_auth.api_keys (meter_id) where meter_id is not null;

-- When a counter's windows start. With no row, they follow the calendar in UTC. This is kept apart from the limits, so
-- that a key and its successors have one schedule, and an older replica cannot erase it.
create table strathon_auth.limit_schedules (
  meter_id uuid not null,
  per text collate "C" not null,
  anchor timestamptz,
  time_zone text,
  -- When this schedule took over, or will. None of its windows starts earlier, so none overlaps an older one.
  starts_at timestamptz not null,
  primary key (meter_id, per)
);

-- A row for each window of a day, a week or a month. While the counter is still on that window, the count is there.
create table strathon_auth.limit_periods (
  id uuid not null default gen_random_uuid(),
  project_id uuid not null,
  meter_id uuid not null,
  starts_at timestamptz not null,
  ends_at timestamptz not null,
  amount bigint not null,
  used bigint not null,
  closed boolean not null default false,
  per text collate "C" not null,
  primary key (meter_id, per, ends_at)
);

create view strathon_auth.periods as
select id, project_id, meter_id, per, starts_at, ends_at, amount, closed, case when closed then used else coalesce((
  select drawn from strathon_auth.limit_counters c where c.meter_id = p.meter_id and c.per = p.per and c.resets_at = p.ends_at
), used) end as used
from strathon_auth.limit_periods p;

create function strathon_auth.has_periods(per text) returns boolean immutable language sql
return per in ('day', 'week', 'month');

-- The window that holds a moment. Every boundary is counted from the anchor on the wall clock, so 31 January leads to
-- 28 February and then to 31 March. With no anchor, they are counted from a midnight that began a week and a month.
create function strathon_auth.window_bounds(per text, moment timestamptz, anchor timestamptz, time_zone text)
returns table (starts_at timestamptz, ends_at timestamptz) stable language sql as $$
  select max(boundary) filter (where boundary <= moment), min(boundary) filter (where boundary > moment)
  from (select coalesce(time_zone, 'UTC') as zone) z,
    lateral (select coalesce(anchor at time zone zone, '2001-01-01') as origin, moment at time zone zone as clock) wall,
    lateral (select case per
      when 'month' then 12 * (date_part('year', clock) - date_part('year', origin)) + date_part('month', clock) - date_part('month', origin)
      else (clock::date - origin::date) / case per when 'week' then 7 else 1 end
    end::int as about) estimate,
    generate_series(about - 2, about + 2) n,
    -- The anchor may be the first of two moments that the wall clock shows alike.
    coalesce(case n when 0 then anchor end, (origin + n * ('1 ' || per)::interval) at time zone zone) boundary
$$;

-- The same, by a counter's own schedule.
create function strathon_auth.window_of(meter uuid, per text, moment timestamptz)
returns table (starts_at timestamptz, ends_at timestamptz) stable language sql as $$
  select greatest(bounds.starts_at, s.starts_at), bounds.ends_at
  from (select) one left join strathon_auth.limit_schedules s on s.meter_id = meter and s.per = $2,
    strathon_auth.window_bounds($2, moment, s.anchor, s.time_zone) bounds
$$;

-- Limits as the API gives them, each with its anchor and time zone if it has them. An anchor is in seconds since 1970.
create function strathon_auth.with_schedules(meter uuid, limits jsonb) returns jsonb stable language plpgsql as $$
begin
  if limits is null then
    return '[]';
  end if;
  return (
    select coalesce(jsonb_agg(jsonb_strip_nulls(
      own || jsonb_build_object('anchor', date_part('epoch', anchor)::bigint, 'timeZone', time_zone)) order by place), '[]')
    from jsonb_array_elements(limits) with ordinality given (own, place)
      left join strathon_auth.limit_schedules on meter_id = meter and per = own ->> 'per');
end
$$;

-- The amount that is in force: the project's, or that of the newest key which shares the counter, has this limit, and has
-- not ended for good.
create function strathon_auth.amount_of(meter uuid, per text) returns bigint stable language plpgsql
set enable_seqscan = off as $$
begin
  return (
    select (own ->> 'amount')::bigint
    from (
      select limits, now() as created_at from strathon_auth.project_limits where project_id = meter
      union all select limits, created_at from strathon_auth.api_keys
      where (id = meter or meter_id = meter) and revoked_at is null and (deprecated_at is null or expires_at > now())
    ) owners, jsonb_array_elements(limits) own
    where own ->> 'per' = per order by created_at desc limit 1);
end
$$;

-- Gives a period to each counter that an earlier release has spent from. Those all follow the calendar in UTC. The
-- amount is 0 if the limit has been removed since. A replica calls this again when it starts, for any draw that began
-- before this migration and ended after it.
create function strathon_auth.adopt_counters() returns void language sql as $$
  insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used)
  select coalesce(k.project_id, p.id), c.meter_id, per,
    (resets_at at time zone 'UTC' - ('1 ' || per)::interval) at time zone 'UTC', resets_at,
    coalesce(jsonb_path_query_first(
      coalesce(successor.limits, k.limits, of_project.limits), '$[*] ? (@.per == $per).amount', jsonb_build_object('per', per)
    )::bigint, 0), drawn
  from strathon_auth.limit_counters c
    left join strathon_auth.projects p on p.id = c.meter_id
    left join strathon_auth.project_limits of_project on of_project.project_id = c.meter_id
    left join strathon_auth.api_keys k on k.id = c.meter_id
    left join strathon_auth.api_keys successor on successor.meter_id = c.meter_id and successor.deprecated_at is null
  where strathon_auth.has_periods(per) and isfinite(resets_at) and coalesce(k.id, p.id) is not null and not exists (
    select from strathon_auth.limit_periods where meter_id = c.meter_id and per = c.per and ends_at = c.resets_at)
  on conflict do nothing
$$;

select strathon_auth.adopt_counters();

-- It has the meter too, because Postgres may choose it to find one period among the thousands that end together.
create index limit_periods_open on strathon_auth.limit_periods (ends_at, meter_id) where not closed;
create index limit_periods_closed on strathon_auth.limit_periods (ends_at) where closed;
create index limit_periods_of_projects on strathon_auth.limit_periods (starts_at, id) where meter_id = project_id;

alter table strathon_auth.limit_counters
  -- How much of `drawn` replicas took ahead of need, and have not yet accounted for. It should be back by `held_until`.
  -- If it is 2 s late, its replica is taken to be gone.
  add held bigint not null default 0,
  -- The length of the window, if it follows a schedule.
  add window_seconds int;

-- Once more, for the few windows that began before the counters were locked.
select strathon_auth.adopt_counters();

-- Writes a counter's count to the period that ends then, and makes that period if need be. The counter must be locked.
create function strathon_auth.save_period(meter uuid, of_per text, window_end timestamptz, drawn bigint) returns void
language plpgsql set enable_seqscan = off as $$
begin
  update strathon_auth.limit_periods set used = drawn
  where meter_id = meter and per = of_per and ends_at = window_end and not closed;
  if not found and drawn > 0 then
    perform strathon_auth.add_period(meter, of_per, starts_at, window_end, drawn)
    from strathon_auth.window_of(meter, of_per, window_end - interval '1 s');
  end if;
end
$$;

-- A replica can go on spending for a lease after a limit is removed. The amount is then that of the period before.
create function strathon_auth.add_period(meter uuid, of_per text, window_start timestamptz, window_end timestamptz, drawn bigint)
returns void language plpgsql set enable_seqscan = off as $$
begin
  insert into strathon_auth.limit_periods (project_id, meter_id, per, starts_at, ends_at, amount, used)
  select project, meter, of_per, window_start, window_end, coalesce(
    strathon_auth.amount_of(meter, of_per),
    (select amount from strathon_auth.limit_periods where meter_id = meter and per = of_per order by ends_at desc limit 1),
    0), drawn
  from coalesce(
    (select id from strathon_auth.projects where id = meter), (select project_id from strathon_auth.api_keys where id = meter)
  ) project where project is not null
  on conflict do nothing;
end
$$;

-- Makes a counter and locks it. If it exists, or another call has just made it, this locks that one.
create function strathon_auth.create_counter(meter_id uuid, per text)
returns table (row_id tid, resets_at timestamptz, drawn bigint, held bigint, held_until timestamptz, window_seconds int)
language sql as $$
  insert into strathon_auth.limit_counters as c (meter_id, per) values ($1, $2)
  on conflict (meter_id, per) do update set drawn = c.drawn
  returning c.ctid, c.resets_at, c.drawn, c.held, c.held_until, c.window_seconds
$$;

-- Moves a locked counter whose window has ended on to the window that holds `moment`, and keeps the old count.
create function strathon_auth.start_window(meter uuid, of_per text, old_end timestamptz, old_drawn bigint, moment timestamptz,
  out row_id tid, out new_end timestamptz, out new_seconds int, out new_drawn bigint)
language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  new_start timestamptz;
begin
  if strathon_auth.has_periods(of_per) then
    perform strathon_auth.save_period(meter, of_per, old_end, old_drawn);
    select starts_at, ends_at into new_start, new_end from strathon_auth.window_of(meter, of_per, moment);
    perform strathon_auth.add_period(meter, of_per, new_start, new_end, 0);
    -- This is 0, unless the counter was pruned while this window ran.
    select used into new_drawn from strathon_auth.limit_periods where meter_id = meter and per = of_per and ends_at = new_end;
    if exists (select from strathon_auth.limit_schedules where meter_id = meter and per = of_per) then
      new_seconds := date_part('epoch', new_end) - date_part('epoch', new_start);
    end if;
  else
    new_end := strathon_auth.window_end(of_per, moment);
  end if;
  new_drawn := coalesce(new_drawn, 0);
  update strathon_auth.limit_counters set resets_at = new_end, window_seconds = new_seconds, drawn = new_drawn, held = 0
  where meter_id = meter and per = of_per returning ctid into row_id;
end
$$;

-- Takes back permits that were drawn in a window which the counter has left, unless that period is closed by now.
create function strathon_auth.give_back_to_period(meter uuid, of_per text, window_end timestamptz, unused bigint) returns void
language plpgsql set enable_seqscan = off as $$
begin
  if unused > 0 and strathon_auth.has_periods(of_per) then
    update strathon_auth.limit_periods set used = greatest(0, used - unused)
    where meter_id = meter and per = of_per and ends_at = window_end and not closed;
  end if;
end
$$;

-- Locks a counter, and gives it as it stands in the current window. If the clock is set back, the later window stays.
create function strathon_auth.current_counter(meter uuid, of_per text) returns strathon_auth.limit_counters
language plpgsql set enable_seqscan = off as $$
declare
  counter strathon_auth.limit_counters;
  moment timestamptz;
begin
  loop
    select * into counter from strathon_auth.limit_counters where meter_id = meter and per = of_per for update;
    exit when found;
    perform strathon_auth.create_counter(meter, of_per);
  end loop;
  moment := clock_timestamp();
  if moment >= counter.resets_at then
    select new_end, new_drawn into counter.resets_at, counter.drawn
    from strathon_auth.start_window(meter, of_per, counter.resets_at, counter.drawn, moment);
  end if;
  return counter;
end
$$;

-- A refund or a late charge, in the current window. The caller checks the result.
create function strathon_auth.add_used(meter uuid, of_per text, change bigint) returns strathon_auth.limit_counters
language sql as $$
  select from strathon_auth.current_counter(meter, of_per);
  update strathon_auth.limit_counters set drawn = drawn + change where meter_id = meter and per = of_per returning *;
$$;

-- Only replicas of 0.2.0 call this. It does what it did in 0005_limits.sql, but follows schedules and keeps periods.
create or replace function strathon_auth.draw(draws jsonb)
returns table (n bigint, granted bigint, undrawn bigint, resets_at bigint, resets_in_ms bigint, held_ms bigint)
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
    counter := strathon_auth.current_counter(d."meterId", d.per);
    moment := clock_timestamp();
    resets_at := case when d.per <> 'total' then date_part('epoch', counter.resets_at) end;
    if resets_at is not distinct from d."resetsAt" then
      counter.drawn := greatest(0, counter.drawn - d.unused);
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
    update strathon_auth.limit_counters set drawn = counter.drawn + granted, held_until = counter.held_until
    where meter_id = d."meterId" and per = d.per;

    n := d.ordinality;
    resets_in_ms := ceil((resets_at - date_part('epoch', moment)) * 1000);
    held_ms := ceil(date_part('epoch', greatest(counter.held_until, moment) - moment) * 1000);
    return next;
  end loop;
end
$$;

-- Whoever changes a meter's limits locks all its counters that have periods, in the order in which spending locks them.
create function strathon_auth.lock_period_counters(meter uuid) returns void language sql as $$
  select from unnest('{day,month,week}'::text[]) per, strathon_auth.create_counter(meter, per)
$$;

-- Sets a counter's anchor and time zone. They take over when the current window ends, or at once if nothing is spent in it.
-- For a limit that is new, the first window may have begun in the past, but not before the last period ended.
create function strathon_auth.set_schedule(meter uuid, of_per text, new_anchor timestamptz, new_zone text, is_new boolean)
returns void language plpgsql as $$
declare
  moment timestamptz;
  takes_over timestamptz;
begin
  perform from (select) one left join strathon_auth.limit_schedules on meter_id = meter and per = of_per
  where (anchor, time_zone) is distinct from (new_anchor, new_zone);
  if not found then
    return;
  end if;
  -- This fails now if Postgres does not know the time zone, and not in a request.
  perform now() at time zone new_zone;
  perform strathon_auth.lock_period_counters(meter);
  moment := clock_timestamp();

  select resets_at into takes_over from strathon_auth.limit_counters
  where meter_id = meter and per = of_per and resets_at > moment and drawn > 0;
  if not found then
    update strathon_auth.limit_counters set resets_at = '-infinity' where meter_id = meter and per = of_per and resets_at > moment;
    delete from strathon_auth.limit_periods where meter_id = meter and per = of_per and ends_at > moment and not closed;
    select case when is_new then coalesce(max(ends_at), '-infinity') else date_trunc('second', moment) end into takes_over
    from strathon_auth.limit_periods where meter_id = meter and per = of_per;
  end if;

  insert into strathon_auth.limit_schedules values (meter, of_per, new_anchor, new_zone, takes_over)
  on conflict (meter_id, per) do update set anchor = new_anchor, time_zone = new_zone, starts_at = takes_over;
end
$$;

-- Brings the amounts of a meter's running periods up to date. The lock keeps a window from starting meanwhile with the
-- old amount. It runs as its owner, so that whoever may change a limit can.
create function strathon_auth.update_period_amounts(meter uuid, moment timestamptz) returns void
language plpgsql security definer set search_path = pg_catalog, pg_temp as $$
begin
  perform strathon_auth.lock_period_counters(meter);
  update strathon_auth.limit_periods set amount = coalesce(strathon_auth.amount_of(meter, per), amount)
  where meter_id = meter and ends_at > moment and not closed;
end
$$;

-- Triggers, because hand-typed SQL and older replicas change limits too. They wait for the commit, so that the counters
-- are locked only briefly.
create function strathon_auth.on_limits_changed() returns trigger language plpgsql as $$
begin
  perform strathon_auth.update_period_amounts(
    coalesce(to_jsonb(new) ->> 'meter_id', to_jsonb(new) ->> 'id', to_jsonb(new) ->> 'project_id')::uuid, clock_timestamp());
  return null;
end
$$;

create constraint trigger update_period_amounts after update on strathon_auth.project_limits initially deferred
for each row when (old.limits <> new.limits and new.limits::text ~ 'day|week|month')
execute function strathon_auth.on_limits_changed();

create constraint trigger update_period_amounts after update on strathon_auth.api_keys initially deferred
for each row when (old.limits is distinct from new.limits and new.limits::text ~ 'day|week|month')
execute function strathon_auth.on_limits_changed();

-- Closes some of the periods that ended over 3 s ago, by when unused permits are back, and says how many. It waits for
-- no lock. A period whose counter is in use is left for the next call.
create function strathon_auth.close_periods(at_most int) returns int
language plpgsql set enable_seqscan = off set enable_hashjoin = off set enable_mergejoin = off set jit = off as $$
declare
  ended_by timestamptz := clock_timestamp() - interval '3 s';
  how_many int;
begin
  update strathon_auth.limit_periods p set closed = true, used = coalesce(counter.drawn, p.used)
  from (
    select meter_id, per, ends_at from strathon_auth.limit_periods where not closed and ends_at < ended_by
    order by ends_at limit at_most for update skip locked
  ) due left join lateral (
    select drawn from strathon_auth.limit_counters c
    where c.meter_id = due.meter_id and c.per = due.per and c.resets_at = due.ends_at for update skip locked
  ) counter on true
  where (p.meter_id, p.per, p.ends_at) = (due.meter_id, due.per, due.ends_at) and (counter.drawn is not null or not exists (
    select from strathon_auth.limit_counters c where c.meter_id = due.meter_id and c.per = due.per and c.resets_at = due.ends_at));
  get diagnostics how_many = row_count;
  return how_many;
end
$$;

-- What an adjustment asked for and what it was answered, so that a repeat with the same Idempotency-Key gets that answer.
alter table strathon_auth.idempotency_keys add request text, add answer jsonb;
