-- Each step's result is written down once, all in one row, since the counting reads each several times.
CREATE MATERIALIZED VIEW live_prepare REFRESH EVERY 1 MINUTE OFFSET 20 SECOND DEPENDS ON live_plan APPEND TO live_work AS
WITH (SELECT max((plannedAt, checkpoint, since, till)) FROM live_window) AS plan, toFloat64(plan.4) AS ending
SELECT plan.1 AS plannedAt, toFloat64(plan.3) AS windowSince, ending AS windowTill, (SELECT count() > 0 FROM live_snapshots) AS nearSnapshot,
  -- Sources count the same traffic, so only the best that was ever seen counts: the UPF's, the SMF's, the NEF's, an application's.
  greatest(ifNull((SELECT max(source) FROM live_checkpoint), ''), bestSource) AS source, spans, stays, traffic, reports, delays, verdicts
FROM (SELECT groupArray((ue, slot, feed, dnn, sst, sd, ipv4, ipv6, started, startSeen, since, till)) AS spans FROM live_spans WHERE till > since) AS a
CROSS JOIN (SELECT groupArray((ue, cell, since, ifNull(cellBefore, ''))) AS stays FROM live_stays) AS b
CROSS JOIN (
  SELECT groupArrayIf((name, source, dnn, samplePercent, since, till, bytes, isFirstTotal), source != '') AS traffic, max(source) AS bestSource,
    groupArrayIf((series, subscription, whole, statedStart, till, counts), isLast AND till > ending - 3900) AS reports
  FROM live_traffic
) AS c
CROSS JOIN (SELECT groupArray((name, at, delays)) AS delays FROM live_delays) AS d
CROSS JOIN (SELECT groupArray((start, allReceived, inDoubt, soundSince, unsure)) AS verdicts FROM live_verdicts) AS e
WHERE plan.4 > plan.3;

CREATE MATERIALIZED VIEW live_count REFRESH EVERY 1 MINUTE OFFSET 20 SECOND DEPENDS ON live_prepare APPEND TO live_minutes AS
WITH
  (SELECT max(plannedAt) FROM live_work) AS newest,
  work AS (SELECT * FROM live_work WHERE plannedAt = newest LIMIT 1),
  (SELECT (max(windowSince), max(windowTill), max(source), max(nearSnapshot)) FROM work) AS plan,
  plan.1 AS beginning, plan.2 AS ending,
  sessions AS (
    SELECT s.ue AS ue, s.slot AS slot, s.dnn AS dnn, (s.sst, s.sd) AS slice, s.ipv4 AS ipv4, s.ipv6 AS ipv6,
      if(s.startSeen, s.started, 0) AS started, s.since AS since, s.till AS till
    FROM work ARRAY JOIN spans AS s
  ),
  visits AS (SELECT s.ue AS visitor, s.cell AS visited, s.since AS arrived, s.cellBefore AS visitedBefore FROM work ARRAY JOIN stays AS s),
  -- The sessions that have gone by each name: an address, a UE, or a UE and a number.
  holders AS (
    SELECT arrayJoin(arrayFilter(name -> name != '', [ue, concat(ue, '/', slot), ifNull(ipv4, ''), ifNull(ipv6, '')])) AS name,
      groupArray((ue, dnn, slice, started, since, till)) AS known
    FROM sessions GROUP BY name
  ),
  happenings AS (
    SELECT 'traffic' AS kind, t.name AS name, t.dnn AS dnn, t.since AS since, t.till AS till, t.bytes AS bytes, t.isFirstTotal AS isFirstTotal,
      t.samplePercent AS samplePercent, emptyArrayInt64() AS milliseconds
    FROM work ARRAY JOIN traffic AS t WHERE t.source = plan.3
    UNION ALL SELECT 'delay', d.name, NULL, d.at, d.at + 0.000001, [], false, NULL, d.delays FROM work ARRAY JOIN delays AS d
    UNION ALL SELECT 'handover', visitor, NULL, arrived, arrived + 0.000001, [], false, NULL, [] FROM visits WHERE visited != '' AND visitedBefore != ''
  ),
  -- The sessions that overlap its period. If none clearly does, those that a difference of two seconds between clocks may hide.
  matched AS (
    SELECT *, arrayFilter(h -> h.5 < till + 2 AND h.6 > since - 2 AND ifNull(startsWith(lower(h.2), lower(dnn)), true), known) AS near,
      least(2, (till - since) / 2) AS margin, arrayFilter(h -> h.5 < till - margin AND h.6 > since + margin, near) AS within,
      if(empty(within) AND kind != 'handover', near, within) AS fitting, arrayDistinct(arrayMap(h -> toString(h.3), fitting)) AS slices
    FROM happenings LEFT JOIN holders USING (name)
    WHERE till > beginning AND till <= ending
  ),
  facts AS (
    SELECT kind, ceil(till / 60) * 60 - 60 AS start, since, greatest(since, till - 2) AS at, samplePercent, milliseconds,
      multiIf(kind = 'handover', name, length(arrayDistinct(fitting.1)) = 1, fitting[1].1, '') AS ue,
      -- A handover counts for each slice in which its UE has a session.
      arrayJoin(multiIf(kind = 'handover' AND notEmpty(fitting), fitting.3, length(slices) = 1, [fitting[1].3], [(NULL, NULL)])) AS slice,
      -- The first total of a session that began earlier tells nothing of this period.
      if(isFirstTotal AND NOT arrayExists(h -> h.4 > since - 2, fitting), [], bytes) AS moved
    FROM matched
    UNION ALL
    SELECT fact.1, floor(fact.2 / 60) * 60, fact.2, fact.2, NULL, [], ue, slice, []
    FROM sessions
    ARRAY JOIN arrayConcat(
      arrayMap(edge -> ('open', edge - 0.000001), arrayFilter(edge -> since < edge AND till >= edge, range(toInt64(beginning) + 60, toInt64(ending) + 1, 60))),
      if(since = started AND since >= beginning AND since < ending, [('setup', since)], [])) AS fact
  ),
  -- Traffic is a cell's only if its UE stayed there throughout, give or take the clocks' two seconds.
  grouped AS (
    SELECT start, ofCell, if(ofCell, NULL, slice.1) AS sst, if(ofCell, NULL, slice.2) AS sd, if(ofCell AND arrived <= since + 2, visited, '') AS cell,
      countIf(kind = 'open') AS open, uniqExactIf(cityHash64(ue), kind = 'open') AS ues, countIf(kind = 'setup') AS setups,
      uniqExactIf(cityHash64(ue, at), kind = 'handover') AS handovers,
      sumOrNullIf(moved[1], notEmpty(moved)) AS ul, sumOrNullIf(moved[2], notEmpty(moved)) AS dl, sumOrNullIf(moved[3], notEmpty(moved)) AS total,
      min(samplePercent) AS sample, minOrNullIf(since, notEmpty(moved)) AS reach,
      if(sum(length(milliseconds)) > 0, quantilesExactLowArray(0.5, 0.95)(milliseconds), [NULL, NULL]) AS delay
    FROM (SELECT * FROM facts ASOF LEFT JOIN visits ON visitor = ue AND arrived <= at) ARRAY JOIN [false, true] AS ofCell
    GROUP BY start, ofCell, sst, sd, cell
  ),
  -- A large snapshot goes on for longer than its five seconds, and cannot be told from set-ups.
  by_minute AS (
    SELECT start, min(reach) AS furthestReach, count(sample) > 0 AS sampled, sumIf(setups, NOT ofCell) > 1000 AND plan.4 AS flooded,
      groupArray((ofCell, sst, sd, nullIf(splitByChar(' ', cell)[1], ''), nullIf(splitByChar(' ', cell)[2], ''),
        nullIf(splitByChar(' ', cell)[3], ''), open, ues, setups, handovers, ul, dl, total, sample, delay[1], delay[2])) AS rows
    FROM grouped GROUP BY start
  ),
  -- What the next window begins with.
  kept AS (
    SELECT ending - 60 AS start, reports, lastStays,
      arrayMap(s -> (s.1, s.2, s.3, s.4, s.5, s.6, s.7, s.8, s.9, s.10, s.11, if(s.till < ending, s.till, inf)),
        arrayFilter(s -> s.since < ending AND s.till > ending - 3600, spans)) AS lastSpans
    FROM work CROSS JOIN (
      SELECT groupArray((visitor, last.2, last.1)) AS lastStays
      FROM (SELECT visitor, max((arrived, visited)) AS last FROM visits WHERE arrived < ending GROUP BY visitor HAVING last.2 != '')
    ) AS places
  )
SELECT toDateTime(start, 'UTC') AS minute, newest AS computedAt,
  if(allReceived AND (inDoubt OR flooded OR sampled OR ifNull(furthestReach < soundSince, false)), false, allReceived) AS complete, allReceived,
  arrayMap(r -> (r.1, r.2, r.3, r.4, r.5, r.6, r.7, r.8, if(flooded, NULL, r.9), r.10, r.11, r.12, r.13, r.14, r.15, r.16), rows) AS figures,
  start + 60 = ending AS isCheckpoint, plan.3 AS source, unsure, lastSpans AS spans, lastStays AS stays, reports
FROM (
  SELECT v.start AS start, v.allReceived AS allReceived, v.inDoubt AS inDoubt, v.soundSince AS soundSince, v.unsure AS unsure
  FROM work ARRAY JOIN verdicts AS v WHERE newest > (SELECT max(computedAt) FROM live_minutes WHERE isCheckpoint)
) AS minutes
LEFT JOIN by_minute USING (start) LEFT JOIN kept USING (start)
ORDER BY minute;

-- One row for each slice and minute. `sessions` and `ues` are those open at its end, and bytes are of the periods that ended in it.
-- Delays are round trips, in milliseconds. `sst` is null where the slice is not known.
CREATE OR REPLACE VIEW slice_minute AS
SELECT minute, f.sst AS sst, f.sd AS sd, f.sessions AS sessions, f.ues AS ues, f.setups AS setups, f.handovers AS handovers,
  f.ulBytes AS ulBytes, f.dlBytes AS dlBytes, f.totalBytes AS totalBytes, f.delayMedian AS delayMedian, f.delay95 AS delay95,
  nullIf(source, '') AS source, f.samplePercent AS samplePercent, complete, allReceived
FROM live_minutes FINAL ARRAY JOIN figures AS f WHERE NOT f.ofCell;

-- The same for each cell, with the handovers into it. `cellId` is null where the cell is not known, or the UE moved within a period.
CREATE OR REPLACE VIEW cell_minute AS
SELECT minute, f.plmn AS plmn, f.tac AS tac, f.cellId AS cellId, f.sessions AS sessions, f.ues AS ues, f.setups AS setups, f.handovers AS handovers,
  f.ulBytes AS ulBytes, f.dlBytes AS dlBytes, f.totalBytes AS totalBytes, f.delayMedian AS delayMedian, f.delay95 AS delay95,
  nullIf(source, '') AS source, f.samplePercent AS samplePercent, complete, allReceived
FROM live_minutes FINAL ARRAY JOIN figures AS f WHERE f.ofCell;
