-- Each report of traffic in the window, with the last one of each series from before it. `counts` are up, down and total.
-- A series is one UE or address at one producer. Just one subscription counts for it: the first that told of all its traffic.
CREATE OR REPLACE VIEW live_reports AS
WITH
  (SELECT max((plannedAt, checkpoint, since, till)) FROM live_window) AS plan,
  plan.3 AS beginning,
  plan.4 AS ending,
  -- `usage` has no column for a MAC address, a flow or a sample.
  details AS (
    SELECT eventId AS sourceEventId, ueMacAddr, if(achievedSampRatio BETWEEN 1 AND 99, achievedSampRatio, NULL) AS samplePercent,
      arrayCount(m -> coalesce(m.appId, m.flowInfo.flowDescription, m.flowInfo.packFiltId) IS NULL, userDataUsageMeasurements) = 1 AS hasTotal
    FROM upf_user_data_usage_measures
    WHERE receivedAt >= beginning - 5 AND receivedAt < ending + 65
      AND (ueMacAddr IS NOT NULL OR samplePercent IS NOT NULL OR length(userDataUsageMeasurements) > 1)
  ),
  lines AS (
    SELECT sourceEventId, source, subscription, appId, cumulative, samplePercent, hasTotal, dnn,
      ifNull(coalesce(concat(coalesce(supi, gpsi), '/', toString(pduSeId)), ueIpv4Addr,
        if(ueIpv6Prefix LIKE '%:%', concat(cutIPv6(IPv6StringToNumOrDefault(splitByChar('/', ifNull(ueIpv6Prefix, ''))[1]), 8, 0), '/64'), ueIpv6Prefix),
        ueMacAddr, supi, gpsi), '') AS name,
      concat(source, ' ', ifNull(producerInstance, producer), ' ', name, ' ', lower(ifNull(dnn, '')), ifNull(supi, '')) AS series,
      toFloat64(startTime) AS statedStart, toFloat64(receivedAt) AS received, toFloat64(coalesce(endTime, timeStamp)) AS statedEnd,
      if(ifNull(statedEnd - received BETWEEN -65 AND 5, false), assumeNotNull(statedEnd), received) AS till,
      [ifNull(ulBytes, 0), ifNull(dlBytes, 0), assumeNotNull(coalesce(totalBytes, ulBytes, dlBytes))] AS counts
    FROM usage LEFT JOIN details USING (sourceEventId)
    WHERE receivedAt >= beginning - 5 AND receivedAt < ending + 65 AND coalesce(totalBytes, ulBytes, dlBytes) IS NOT NULL
      AND till > toFloat64(beginning) AND till <= toFloat64(ending)
  ),
  reports AS (
    -- Beside the line for all of a session's traffic, those of its applications and flows add nothing.
    SELECT series, subscription, countIf(appId IS NULL) > 0 AS whole, statedStart, till,
      if(any(hasTotal), argMax(lines.counts, lines.counts[3]), sumForEach(lines.counts)) AS counts,
      any(name) AS name, any(source) AS source, any(dnn) AS dnn, any(cumulative) AS cumulative, any(samplePercent) AS samplePercent
    FROM lines GROUP BY sourceEventId, series, subscription, statedStart, till
    UNION ALL
    SELECT r.series, r.subscription, r.whole, r.statedStart, r.till, r.counts, '', '', NULL, NULL, NULL
    FROM live_checkpoint ARRAY JOIN reports AS r
  )
SELECT * FROM reports
QUALIFY subscription = any(subscription) OVER (PARTITION BY series ORDER BY whole DESC, till, subscription);

-- The bytes of each report's own period. Reports that share a start, or say so, are running totals.
-- Those from before the window have no `source`.
CREATE OR REPLACE VIEW live_traffic AS
SELECT series, subscription, whole, statedStart, counts,
  row_number() OVER (PARTITION BY series ORDER BY till DESC) = 1
    OR (running AND row_number() OVER (PARTITION BY series, statedStart ORDER BY till DESC) = 1) AS isLast,
  name, source, dnn, samplePercent, till, ifNull(if(running, tillBefore, statedStart), till - 60) AS since,
  if(running AND counts[3] >= countsBefore[3], arrayMap((own, earlier) -> own - earlier, counts, countsBefore), counts) AS bytes,
  ifNull(cumulative, false) AND NOT running AND statedStart IS NULL AS isFirstTotal
FROM (
  SELECT *, anyOrNull(till) OVER before AS tillBefore, arrayResize(any(counts) OVER before, 3) AS countsBefore,
    tillBefore IS NOT NULL AND (ifNull(cumulative, false) OR statedStart IS NOT NULL OR (tillBefore = till AND countsBefore = counts)) AS running
  FROM live_reports
  WINDOW before AS (PARTITION BY series, statedStart ORDER BY till, counts ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING)
);

-- Each round-trip delay that was measured in the window, in milliseconds.
CREATE OR REPLACE VIEW live_delays AS
WITH (SELECT max((plannedAt, checkpoint, since, till)) FROM live_window) AS plan
SELECT name, toFloat64(receivedAt) AS received, delays,
  if(ifNull(toFloat64(timeStamp) - received BETWEEN -65 AND 5, false), toFloat64(assumeNotNull(timeStamp)), received) AS at
FROM (
  SELECT receivedAt, timeStamp, ifNull(concat(coalesce(supi, gpsi), ifNull(concat('/', toString(pduSeId)), '')), '') AS name, rtDelays AS delays
  FROM smf_qos_mon
  UNION ALL
  SELECT receivedAt, timeStamp,
    ifNull(coalesce(ueIpv4Addr,
      if(ueIpv6Prefix LIKE '%:%', concat(cutIPv6(IPv6StringToNumOrDefault(splitByChar('/', ifNull(ueIpv6Prefix, ''))[1]), 8, 0), '/64'), ueIpv6Prefix), supi), ''),
    if(qosMonitoringMeasurement.rtrPacketDelay IS NULL, [], [assumeNotNull(qosMonitoringMeasurement.rtrPacketDelay)])
  FROM upf_qos_monitoring
)
WHERE receivedAt >= plan.3 - 5 AND receivedAt < plan.4 + 65 AND notEmpty(delays);
