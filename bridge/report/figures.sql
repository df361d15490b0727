-- What the page shows, as a table for each part. Sources count the same traffic, so it takes just one.
CREATE MACRO slice_name(sst, sd) AS coalesce(sst || '-' || coalesce(sd, 'FFFFFF'), 'unknown');
CREATE TABLE seen_sessions AS SELECT *, slice_name(sst, sd) AS slice FROM sessions;
CREATE TABLE seen_usage AS SELECT *, slice_name(sst, sd) AS slice FROM usage_deltas
  WHERE totalBytes IS NOT NULL QUALIFY source = max(source) OVER ();
CREATE TABLE seen_delays AS SELECT *, slice_name(sst, sd) AS slice,
  coalesce(rtDelay, ulDelay + dlDelay) AS delay FROM qos_reports WHERE delay IS NOT NULL;
CREATE TABLE seen_stays AS SELECT *, coalesce(cellId, 'gNB ' || gnbId, 'area ' || tac) AS cell,
  coalesce(startTime = lag(endTime) OVER (PARTITION BY ue ORDER BY startTime), false) AS handedOver FROM ue_locations;

-- The charts have about 60 steps, of a second or more.
CREATE TABLE span AS
  SELECT min(moment) AS since, max(moment) AS till, greatest(ceil((till - since) / 60), 1) AS step
  FROM (
    SELECT epoch(startTime) AS moment FROM seen_sessions UNION ALL SELECT epoch(endTime) FROM seen_sessions
    UNION ALL SELECT epoch(endTime) FROM seen_usage UNION ALL SELECT epoch(measuredAt) FROM seen_delays
    UNION ALL SELECT epoch(startTime) FROM seen_stays);
CREATE TABLE steps AS SELECT since + step * unnest(range(CAST((till - since) // step AS BIGINT) + 1)) AS since, step FROM span;

CREATE TABLE session_chart AS
  SELECT slice, moment, count(*) FILTER (epoch(startTime) <= moment AND coalesce(epoch(endTime) > moment, true))
  FROM (SELECT DISTINCT least(steps.since + steps.step, till) AS moment FROM steps, span), seen_sessions GROUP BY ALL ORDER BY ALL;
-- Each report's bytes are spread over its period.
CREATE TABLE traffic_chart AS
  WITH periods AS (SELECT slice, totalBytes, epoch(endTime) AS till, least(coalesce(epoch(startTime), till - 60), till - 0.001) AS began FROM seen_usage),
  rates AS (
    SELECT slice, since, sum(totalBytes * (least(till, since + step) - greatest(began, since)) / (till - began)) / any_value(step) AS rate
    FROM steps JOIN periods ON began < since + step AND till > since GROUP BY ALL)
  SELECT slice, since + step / 2, coalesce(rate, 0) * 8
  FROM (SELECT DISTINCT slice FROM periods) CROSS JOIN steps LEFT JOIN rates USING (slice, since)
  -- The last periods have yet to be reported.
  WHERE since + step <= (SELECT max(till) - least(max(till - began), (max(till) - min(began)) / 10) FROM periods) ORDER BY ALL;
CREATE TABLE delay_chart AS
  SELECT slice, since + (floor((epoch(measuredAt) - since) / step) + 0.5) * step, quantile_disc(delay, 0.5) FROM seen_delays, span GROUP BY ALL ORDER BY ALL;

CREATE TABLE slices AS
  SELECT slice, coalesce(sessions, 0), coalesce(open, 0), bytes, median, worst
  FROM (SELECT slice, count(*) AS sessions, count(*) - count(endTime) AS open FROM seen_sessions GROUP BY ALL)
  FULL JOIN (SELECT slice, sum(totalBytes) AS bytes FROM seen_usage GROUP BY ALL) USING (slice)
  FULL JOIN (SELECT slice, quantile_disc(delay, 0.5) AS median, quantile_disc(delay, 0.95) AS worst FROM seen_delays GROUP BY ALL) USING (slice)
  ORDER BY slice;
-- Bytes are a cell's if their UE stayed there for the whole period, give or take the clocks' two seconds.
CREATE TABLE cells AS
  WITH moved AS (
    SELECT cell, sum(totalBytes) AS bytes
    FROM (SELECT *, greatest(epoch(startTime), epoch(endTime) - 2) AS moment FROM seen_usage) AS u
    ASOF JOIN (SELECT *, epoch(startTime) AS arrived FROM seen_stays) AS s ON u.ue = s.ue AND moment >= arrived
    WHERE arrived <= epoch(u.startTime) + 2 AND coalesce(epoch(s.endTime) > moment, true) GROUP BY ALL)
  SELECT cell, bytes, ues, handovers
  FROM (SELECT cell, count(DISTINCT ue) AS ues, count(*) FILTER (handedOver) AS handovers FROM seen_stays GROUP BY ALL) LEFT JOIN moved USING (cell)
  ORDER BY bytes DESC NULLS LAST, ues DESC, cell LIMIT 10;
-- A change may be told early, late or both.
CREATE TABLE moves AS
  SELECT sourceDnai, targetDnai, greatest(count(*) FILTER (dnaiChgType = 'EARLY'), count(*) FILTER (dnaiChgType IS DISTINCT FROM 'EARLY')) AS changes
  FROM smf_up_path_ch GROUP BY ALL ORDER BY changes DESC, 1, 2 LIMIT 10;
CREATE TABLE answers AS
  SELECT coalesce(outcome, 'no answer'), afStatus, count(*), round(median(delaySeconds) * 1000) FROM relocations GROUP BY ALL ORDER BY 3 DESC;
CREATE TABLE gaps AS
  SELECT subscription, coalesce(producerInstance, producer), strftime(startTime, '%Y-%m-%d %H:%M:%S'),
    CAST(epoch(endTime) - epoch(startTime) AS BIGINT), reason FROM feed_gaps ORDER BY startTime DESC LIMIT 50;
CREATE TABLE ues AS SELECT ue, slice, sum(totalBytes) AS bytes FROM seen_usage GROUP BY ALL ORDER BY bytes DESC, ue LIMIT 10;
