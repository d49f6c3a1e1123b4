-- How much of `drawn` replicas took ahead of need, and have not yet accounted for. It should be back by `held_until`.
-- If it is 2 s late, its replica is taken to be gone.
alter table strathon_auth.limit_counters add held bigint not null default 0;

-- Decides a batch of requests, each against all its limits at once. src/store/limits/spend.ts describes the arguments
-- and the result. Replicas of 0.2.0 go on using draw(), on the same counters.
create function strathon_auth.spend_and_draw(
  meter_ids uuid[], pers text[],       -- One for each counter. No counter comes twice.
  costs bigint[], limit_counts int[],  -- One for each request.
  counters int[], amounts bigint[],    -- One for each limit of each request. A counter is a place in the first arrays.
  give_backs jsonb, draws jsonb
) returns json
-- A plan made while the table was small would scan it for each batch, long after it has grown.
language plpgsql set enable_seqscan = off set plan_cache_mode = force_generic_plan set jit = off as $$
declare
  moment timestamptz;
  -- One for each counter.
  row_ids tid[];
  window_ends timestamptz[];
  used bigint[];
  used_before bigint[];
  holds bigint[];
  holds_before bigint[];
  hold_ends timestamptz[];
  refused int[] := '{}';
  item record;
  first_limit int := 1;
  last_limit int;
  fits boolean;
  ahead bigint;
  written int;
begin
  -- 1. Lock the counters, and make those that are missing. draw() locks in the same order, so nothing can deadlock.
  insert into strathon_auth.limit_counters (meter_id, per) select * from unnest(meter_ids, pers) order by 1, 2
  on conflict (meter_id, per) do update set drawn = 0 where false;

  -- 2. Read them. A counter whose window has ended starts a new one. If the clock is set back, the later window stays.
  moment := clock_timestamp();
  select array_agg(row_id), array_agg(held_until),
    array_agg(case when moment < resets_at then resets_at else strathon_auth.window_end(per, moment) end),
    array_agg(case when moment < resets_at then drawn else 0 end),
    array_agg(case when moment < resets_at and moment < held_until + interval '2 s' then held else 0 end)
  into row_ids, hold_ends, window_ends, used, holds
  from (
    select stored.* from unnest(meter_ids, pers) with ordinality given (meter_id, per, place), lateral (
      select ctid as row_id, * from strathon_auth.limit_counters c
      where c.meter_id = given.meter_id and c.per = given.per limit 1
    ) stored order by place
  ) in_order;

  -- 3. Take back what the replica did not use, if it was drawn in the window that still runs.
  for item in
    select * from jsonb_to_recordset(give_backs) as (counter int, "windowEnd" float8, unused bigint, held bigint)
  loop
    continue when window_ends[item.counter] <> coalesce(to_timestamp(item."windowEnd"), 'infinity');
    used[item.counter] := greatest(0, used[item.counter] - item.unused);
    holds[item.counter] := greatest(0, holds[item.counter] - item.held);
  end loop;
  used_before := used;
  holds_before := holds;

  -- 4. Decide the requests in turn. Each spends from all its limits, or from none.
  for request in 1 .. cardinality(costs) loop
    last_limit := first_limit + limit_counts[request] - 1;
    fits := true;
    for n in first_limit .. last_limit loop
      fits := fits and used[counters[n]] + costs[request] <= amounts[n];
    end loop;
    if fits then
      for n in first_limit .. last_limit loop
        used[counters[n]] := used[counters[n]] + costs[request];
      end loop;
    elsif costs[request] > 0 then
      refused := refused || request;
    end if;
    first_limit := last_limit + 1;
  end loop;

  -- 5. Draw permits ahead from busy counters that have just accepted a request and still have 64 left. All replicas
  -- together hold at most a sixteenth of what is left.
  for item in select * from jsonb_to_recordset(draws) as (counter int, amount bigint, wanted bigint) loop
    continue when used[item.counter] = used_before[item.counter] or item.amount - used[item.counter] < 64;
    ahead := least(item.wanted, (item.amount - used[item.counter] + holds[item.counter]) / 16 - holds[item.counter]);
    continue when ahead <= 0;
    used[item.counter] := used[item.counter] + ahead;
    holds[item.counter] := holds[item.counter] + ahead;
    hold_ends[item.counter] := moment + interval '800 ms';
  end loop;

  -- 6. Write them all.
  update strathon_auth.limit_counters c
  set resets_at = changed.resets_at, drawn = changed.drawn, held = changed.held, held_until = changed.held_until
  from unnest(row_ids, window_ends, used, holds, hold_ends) changed (row_id, resets_at, drawn, held, held_until)
  where c.ctid = changed.row_id;
  get diagnostics written = row_count;
  if written <> cardinality(meter_ids) then
    raise 'a counter was given twice';
  end if;

  return (
    select json_build_object(
      'now', date_part('epoch', moment), 'refused', refused,
      'usedBefore', used_before, 'usedAfter', used, 'heldBefore', holds_before, 'heldAfter', holds,
      'windowEnds', array_agg(date_part('epoch', nullif(window_end, 'infinity'))::bigint),
      'heldMs', array_agg(ceil(date_part('epoch', greatest(hold_end, moment) - moment) * 1000)::bigint))
    from unnest(window_ends, hold_ends) each_counter (window_end, hold_end));
end
$$;

-- Finds the successors that still use a counter, before it is pruned.
create index api_keys_by_meter on strathon_auth.api_keys (meter_id) where meter_id is not null;
