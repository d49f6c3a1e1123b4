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
  second_end timestamptz;
  -- One for each counter.
  row_ids tid[];
  window_ends timestamptz[];
  used bigint[];
  used_before bigint[];
  holds bigint[];
  holds_before bigint[];
  hold_ends timestamptz[];
  window_lengths int[];
  started record;
  refused int[] := '{}';
  item jsonb;
  counter int;
  drawn_until timestamptz;
  remaining bigint;
  first_limit int := 1;
  last_limit int;
  fits boolean;
  ahead bigint;
  written int;
begin
  -- 1. Lock and read the counters, and make those that are missing. draw() locks in the same order, so nothing can deadlock.
  select array_agg(row_id), array_agg(resets_at), array_agg(drawn), array_agg(held), array_agg(held_until),
    array_agg(window_seconds)
  into row_ids, window_ends, used, holds, hold_ends, window_lengths
  from (
    select stored.*
    from (select * from unnest(meter_ids, pers) with ordinality given (meter_id, per, place) order by 1, 2) given, lateral (
      select * from (
        select ctid as row_id, resets_at, drawn, held, held_until, window_seconds from strathon_auth.limit_counters c
        where c.meter_id = given.meter_id and c.per = given.per for update
      ) existing
      union all select * from strathon_auth.create_counter(given.meter_id, given.per) limit 1
    ) stored order by place
  ) in_order;

  -- 2. A counter whose window has ended starts a new one. If the clock is set back, the later window stays.
  moment := clock_timestamp();
  second_end := strathon_auth.window_end('second', moment);
  for n in 1 .. cardinality(meter_ids) loop
    if moment >= window_ends[n] then
      -- Seconds end all the time, and leave no period to keep.
      if pers[n] = 'second' then
        window_ends[n] := second_end;
        used[n] := 0;
      else
        started := strathon_auth.start_window(meter_ids[n], pers[n], window_ends[n], used[n], moment);
        row_ids[n] := started.row_id;
        window_ends[n] := started.new_end;
        window_lengths[n] := started.new_seconds;
        used[n] := started.new_drawn;
      end if;
      holds[n] := 0;
    elsif holds[n] > 0 and moment >= hold_ends[n] + interval '2 s' then
      holds[n] := 0;
    end if;
  end loop;

  -- 3. Take back what the replica did not use, in the window that it was drawn in.
  for n in 0 .. jsonb_array_length(give_backs) - 1 loop
    item := give_backs -> n;
    counter := (item -> 'counter')::int;
    drawn_until := coalesce(to_timestamp((item ->> 'windowEnd')::float8), 'infinity');
    if drawn_until = window_ends[counter] then
      used[counter] := greatest(0, used[counter] - (item -> 'unused')::bigint);
      holds[counter] := greatest(0, holds[counter] - (item -> 'held')::bigint);
    elsif pers[counter] <> 'second' then
      perform strathon_auth.give_back_to_period(meter_ids[counter], pers[counter], drawn_until, (item -> 'unused')::bigint);
    end if;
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
  for n in 0 .. jsonb_array_length(draws) - 1 loop
    item := draws -> n;
    counter := (item -> 'counter')::int;
    remaining := (item -> 'amount')::bigint - used[counter];
    ahead := least((item -> 'wanted')::bigint, (remaining + holds[counter]) / 16 - holds[counter]);
    continue when used[counter] = used_before[counter] or remaining < 64 or ahead <= 0;
    used[counter] := used[counter] + ahead;
    holds[counter] := holds[counter] + ahead;
    hold_ends[counter] := moment + interval '800 ms';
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
      'usedBefore', used_before, 'usedAfter', used,
      'windowEnds', array_agg(date_part('epoch', nullif(window_ends[n], 'infinity'))::bigint),
      'windowSeconds', json_object_agg(n, window_lengths[n]) filter (where window_lengths[n] is not null),
      'holds', json_object_agg(n, json_build_array(
        holds_before[n], holds[n] - holds_before[n], date_part('epoch', hold_ends[n] - moment) * 1000
      )) filter (where holds[n] > 0))
    from generate_subscripts(used, 1) n);
end
$$;
