-- One row for each PDU session whose start was seen. `endTime` is null while it lasts.
-- endReason is RELEASED, PRODUCER_RESTARTED, FEED_LOST (the producer forgot the subscription or fell silent,
-- which mostly means a restart too), DEREGISTERED (its UE left the network, and no release was seen),
-- or REPLACED (its number was used again, and no release was seen).
$view sessions AS
WITH session_events AS (
  SELECT 'EST' AS kind, eventId, producer, coalesce(producerInstance, '') AS instance, subscription, receivedAt,
    coalesce(timeStamp, receivedAt) AS happenedAt, coalesce(supi, gpsi, ipv4Addr, '') AS ue, supi, gpsi, pduSeId,
    dnn, snssai.sst AS sst, upper(snssai.sd) AS sd, ipv4Addr, $first_prefix AS ipv6Prefix
  FROM smf_pdu_ses_est
  UNION ALL
  SELECT 'REL', eventId, producer, coalesce(producerInstance, ''), subscription, receivedAt,
    coalesce(timeStamp, receivedAt), coalesce(supi, gpsi, ipv4Addr, ''), NULL, NULL, pduSeId,
    NULL, NULL, NULL, NULL, NULL
  FROM smf_pdu_ses_rel
),
-- pduSeId is used again and again, so a session ends with the next event of the same UE and number.
with_next AS (
  SELECT *,
    max(nullif(kind, '')) OVER next_event AS nextKind,
    max(CASE WHEN kind != '' THEN happenedAt END) OVER next_event AS nextAt,
    max(CASE WHEN kind != '' THEN receivedAt END) OVER next_event AS nextReceivedAt
  FROM session_events
  WINDOW next_event AS (PARTITION BY producer, instance, ue, pduSeId ORDER BY happenedAt, receivedAt, eventId
    ROWS BETWEEN 1 FOLLOWING AND 1 FOLLOWING)
),
-- Each start, with the first loss of its subscription after it.
starts_and_losses AS (
  SELECT eventId, producer, instance, subscription, receivedAt, NULL AS lossId FROM session_events WHERE kind = 'EST'
  UNION ALL
  SELECT eventId, producer, coalesce(producerInstance, ''), subscription, receivedAt, eventId
  FROM feed WHERE change = 'LOST' AND coalesce(producerRestarted, true)
),
next_loss AS (
  SELECT eventId AS startId, last_value(lossId$ignoring_nulls OVER (
    PARTITION BY producer, instance, subscription ORDER BY receivedAt DESC
    ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) AS nextLossId
  FROM starts_and_losses
),
losses AS (
  SELECT eventId AS lossId, receivedAt AS noticedAt, lastConfirmedAt, reason, producerRestarted FROM feed
),
-- Each start, with the first deregistration of its UE after it.
starts_and_exits AS (
  SELECT eventId, ue, happenedAt, receivedAt, NULL AS exitAt FROM session_events WHERE kind = 'EST'
  UNION ALL
  SELECT eventId, coalesce(supi, gpsi), coalesce(timeStamp, receivedAt), receivedAt, coalesce(timeStamp, receivedAt)
  FROM amf_registration_state_report
  WHERE $first_state.rmState = 'DEREGISTERED' AND coalesce($second_state.rmState, 'DEREGISTERED') = 'DEREGISTERED'
    AND '3GPP_ACCESS' IN (coalesce($first_state.accessType, ''), coalesce($second_state.accessType, ''))
  UNION ALL
  SELECT eventId, coalesce(supi, gpsi), coalesce(timeStamp, receivedAt), receivedAt, coalesce(timeStamp, receivedAt)
  FROM amf_loss_of_connectivity WHERE lossOfConnectReason = 'DEREGISTERED'
),
next_exit AS (
  SELECT eventId AS enteredId, min(exitAt) OVER (PARTITION BY ue ORDER BY happenedAt DESC, receivedAt DESC
    ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) AS deregisteredAt
  FROM starts_and_exits
),
judged AS (
  SELECT eventId, producer, ue, supi, gpsi, pduSeId, dnn, sst, sd, ipv4Addr, ipv6Prefix,
    happenedAt, nextAt, lastConfirmedAt, deregisteredAt,
    CASE
      WHEN deregisteredAt IS NOT NULL AND (nextKind IS NULL OR (nextKind = 'EST' AND deregisteredAt <= nextAt))
        AND (nextLossId IS NULL OR deregisteredAt <= noticedAt) THEN 'DEREGISTERED'
      -- Silence may only have been a quiet network, which a later release proves.
      WHEN nextLossId IS NOT NULL AND (nextKind IS NULL OR noticedAt < nextReceivedAt)
        AND NOT (reason = 'SILENT' AND coalesce(nextKind, '') = 'REL')
        THEN CASE WHEN coalesce(producerRestarted, false) THEN 'PRODUCER_RESTARTED' ELSE 'FEED_LOST' END
      WHEN nextKind = 'REL' THEN 'RELEASED'
      WHEN nextKind = 'EST' THEN 'REPLACED'
    END AS endReason
  FROM with_next
  JOIN next_loss ON next_loss.startId = with_next.eventId
  JOIN next_exit ON next_exit.enteredId = with_next.eventId
  LEFT JOIN losses ON losses.lossId = next_loss.nextLossId
  -- Two subscriptions that report one start give one session.
  WHERE NOT coalesce(nextKind = 'EST' AND nextAt = happenedAt, false)
),
timed AS (
  SELECT *, happenedAt AS startTime,
    CASE WHEN endReason IN ('PRODUCER_RESTARTED', 'FEED_LOST') THEN greatest(happenedAt, lastConfirmedAt)
      WHEN endReason = 'DEREGISTERED' THEN deregisteredAt ELSE nextAt END AS endTime
  FROM judged
)
SELECT eventId AS sessionId, producer, ue, supi, gpsi, pduSeId, dnn, sst, sd, ipv4Addr, ipv6Prefix,
  startTime, endTime, $seconds AS durationSeconds, endReason
FROM timed;

-- One row for each measurement, with the UE and slice of its session, and with running totals as differences.
$view usage_deltas AS
WITH measured AS (
  SELECT *, coalesce(timeStamp, receivedAt) AS measuredAt, $line AS line,
    -- A UPF's reports that share a start are running totals (TS 29.564 §6.1.6.2.3).
    coalesce(cumulative, false) OR (source LIKE 'upf.%' AND startTime IS NOT NULL) AS running
  FROM usage
),
-- A measurement belongs to the latest session that began before it under the same name: the UE and session
-- number, the UE alone, or, as from a UPF, an address.
timeline AS (
  SELECT concat(ue, '/', CAST(coalesce(pduSeId, -1) AS String)) AS name, startTime AS moment, 0 AS turn,
    sessionId AS candidate, NULL AS usageId FROM sessions
  UNION ALL SELECT ue, startTime, 0, sessionId, NULL FROM sessions
  UNION ALL SELECT ipv4Addr, startTime, 0, sessionId, NULL FROM sessions WHERE ipv4Addr != ''
  UNION ALL SELECT ipv6Prefix, startTime, 0, sessionId, NULL FROM sessions WHERE ipv6Prefix != ''
  UNION ALL
  SELECT CASE WHEN pduSeId IS NOT NULL AND coalesce(supi, gpsi) IS NOT NULL
      THEN concat(coalesce(supi, gpsi), '/', CAST(coalesce(pduSeId, -1) AS String))
      ELSE coalesce(ueIpv4Addr, ueIpv6Prefix, supi, gpsi) END,
    measuredAt, 1, NULL, eventId
  FROM measured
),
matched AS (
  SELECT usageId, last_value(candidate$ignoring_nulls OVER (
    PARTITION BY name ORDER BY moment, turn ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW) AS matchedId
  FROM timeline
),
candidates AS (
  SELECT sessionId, nullif(ue, '') AS sessionUe, supi AS sessionSupi, dnn AS sessionDnn, sst AS sessionSst,
    sd AS sessionSd, endTime AS sessionEnd
  FROM sessions
),
joined AS (
  -- A session that had ended well before the measurement says nothing: its address may be another UE's by now.
  SELECT *, matchedId IS NOT NULL AND (sessionEnd IS NULL OR sessionEnd >= coalesce(startTime, measuredAt - INTERVAL 1 MINUTE))
    AS fits
  FROM measured
  JOIN matched ON matched.usageId = measured.eventId
  LEFT JOIN candidates ON candidates.sessionId = matched.matchedId
),
with_previous AS (
  SELECT *, max(ulBytes) OVER previous AS ulBefore, max(dlBytes) OVER previous AS dlBefore,
    max(totalBytes) OVER previous AS totalBefore
  FROM joined
  WINDOW previous AS (PARTITION BY producer, source, supi, gpsi, ueIpv4Addr, pduSeId, appId, matchedId,
    subscription, startTime, line
    ORDER BY measuredAt, receivedAt, eventId ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING)
),
renamed AS (
  -- A running total that falls has started again.
  SELECT eventId, measuredAt, producer, source, appId,
    coalesce(supi, CASE WHEN fits THEN sessionUe END, gpsi, ueIpv4Addr, ueIpv6Prefix) AS ue,
    coalesce(supi, CASE WHEN fits THEN sessionSupi END) AS itsSupi,
    coalesce(dnn, CASE WHEN fits THEN sessionDnn END) AS itsDnn,
    coalesce(CASE WHEN fits THEN sessionSst END, snssai.sst) AS sst,
    CASE WHEN fits AND sessionSst IS NOT NULL THEN sessionSd ELSE snssai.sd END AS sd,
    ulBytes - CASE WHEN running AND ulBytes >= ulBefore THEN ulBefore ELSE 0 END AS ulDelta,
    dlBytes - CASE WHEN running AND dlBytes >= dlBefore THEN dlBefore ELSE 0 END AS dlDelta,
    totalBytes - CASE WHEN running AND totalBytes >= totalBefore THEN totalBefore ELSE 0 END AS totalDelta
  FROM with_previous
)
SELECT eventId, measuredAt, producer, source, ue, itsSupi AS supi, itsDnn AS dnn, sst, sd, appId,
  ulDelta AS ulBytes, dlDelta AS dlBytes, totalDelta AS totalBytes
FROM renamed;

-- Bytes for each UE and slice. An application and a UPF count the same traffic, so sources stay apart.
$view usage_by_ue AS
SELECT ue, supi, sst, sd, source, sum(ulBytes) AS ulBytes, sum(dlBytes) AS dlBytes, sum(totalBytes) AS totalBytes
FROM usage_deltas
GROUP BY ue, supi, sst, sd, source;

-- One row for each stay of a UE in a cell, or at a gNB if the AMF names no cell.
-- `endTime` is null for where it was last seen.
$view ue_locations AS
WITH reports AS (
  SELECT eventId, receivedAt, coalesce(timeStamp, receivedAt) AS startTime, coalesce(supi, gpsi, pei) AS ue, supi,
    coalesce(location.nrLocation.tai.plmnId.mcc, location.eutraLocation.tai.plmnId.mcc) AS mcc,
    coalesce(location.nrLocation.tai.plmnId.mnc, location.eutraLocation.tai.plmnId.mnc) AS mnc,
    upper(coalesce(location.nrLocation.tai.tac, location.eutraLocation.tai.tac)) AS tac,
    upper(coalesce(location.nrLocation.ncgi.nrCellId, location.eutraLocation.ecgi.eutraCellId)) AS cellId,
    upper(location.nrLocation.globalGnbId.gNbId.gNBValue) AS gnbId
  FROM amf_location_report
),
placed AS (
  SELECT *, concat(coalesce(mcc, ''), '-', coalesce(mnc, ''), '-', coalesce(tac, ''), '-', coalesce(cellId, gnbId, '')) AS place
  FROM reports WHERE ue IS NOT NULL AND coalesce(tac, cellId, gnbId) IS NOT NULL
),
moves AS (
  SELECT *, max(nullif(place, '')) OVER (PARTITION BY ue ORDER BY startTime, receivedAt, eventId
    ROWS BETWEEN 1 PRECEDING AND 1 PRECEDING) AS placeBefore
  FROM placed
)
SELECT ue, supi, mcc, mnc, tac, cellId, startTime,
  max(CASE WHEN place != '' THEN startTime END) OVER (PARTITION BY ue ORDER BY startTime, receivedAt, eventId
    ROWS BETWEEN 1 FOLLOWING AND 1 FOLLOWING) AS endTime,
  gnbId
FROM moves
WHERE placeBefore IS NULL OR placeBefore != place;
