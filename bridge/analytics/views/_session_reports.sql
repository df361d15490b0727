-- What the SMFs said of sessions: each START, RELEASE, CHANGE of address, and MAC address.
-- With each comes what next cast doubt on its session: a loss of its subscription, or its UE's deregistration.
CREATE OR REPLACE VIEW _session_reports AS
WITH reported AS (
  SELECT 'START' AS kind, eventId, producer, producerInstance, subscription, receivedAt, timeStamp, supi, gpsi,
    pduSeId, dnn, snssai.sst AS sst, snssai.sd AS sd, ipv4Addr, ipv6Prefixes[1] AS ipv6Prefix, ipv6Addrs[1] AS ipv6Addr,
    pduSessType
  FROM smf_pdu_ses_est
  UNION ALL BY NAME
  SELECT 'RELEASE' AS kind, eventId, producer, producerInstance, subscription, receivedAt, timeStamp, supi, gpsi,
    pduSeId, dnn, snssai.sst AS sst, snssai.sd AS sd, ipv4Addr, ipv6Prefixes[1] AS ipv6Prefix, ipv6Addrs[1] AS ipv6Addr,
    pduSessType
  FROM smf_pdu_ses_rel
  UNION ALL BY NAME
  SELECT 'CHANGE' AS kind, eventId, producer, producerInstance, subscription, receivedAt, timeStamp, supi, gpsi,
    pduSeId, dnn, snssai.sst AS sst, snssai.sd AS sd, adIpv4Addr AS ipv4Addr, adIpv6Prefix AS ipv6Prefix,
    reIpv4Addr, reIpv6Prefix
  FROM smf_ue_ip_ch
  UNION ALL BY NAME
  SELECT 'MAC' AS kind, eventId, producer, producerInstance, subscription, receivedAt, timeStamp, supi, gpsi,
    pduSeId, dnn
  FROM _with_copies_smf_up_path_ch WHERE ueMac IS NOT NULL
  UNION ALL BY NAME
  SELECT 'EXIT' AS kind, eventId, receivedAt, timeStamp, supi, gpsi FROM _deregistrations
  UNION ALL BY NAME
  -- An SMF that forgets a subscription has nearly always restarted, and so lost its sessions.
  SELECT 'LOSS' AS kind, eventId, producer, producerInstance, subscription, receivedAt, lastConfirmedAt, producerRestarted
  FROM feed WHERE change = 'LOST' AND coalesce(producerRestarted, true)
),
named AS (
  SELECT kind, eventId, producer, producerInstance, subscription, pduSeId, dnn, sst, upper(sd) AS sd,
    _micros(receivedAt) AS received, _happened(timeStamp, receivedAt) AS happened,
    coalesce(supi, knownSupi, gpsi, ipv4Addr, ipv6Prefix, '') AS ue, coalesce(supi, knownSupi) AS supi, gpsi,
    pduSessType, ipv4Addr, ipv6Prefix, _subnet(coalesce(ipv4Addr, ipv6Prefix, ipv6Addr)) AS address,
    -- The address that the session had before this event.
    _subnet(CASE WHEN kind = 'CHANGE' THEN coalesce(reIpv4Addr, reIpv6Prefix) ELSE coalesce(ipv4Addr, ipv6Prefix, ipv6Addr) END) AS formerAddress,
    _micros(lastConfirmedAt) AS confirmed, producerRestarted
  FROM reported LEFT JOIN _subscribers ON knownGpsi = gpsi
),
doubted AS (
  SELECT * EXCLUDE (confirmed, producerRestarted),
    min(CASE WHEN kind = 'LOSS' THEN received END) OVER later_in_feed AS nextLoss,
    max(CASE WHEN kind = 'LOSS' THEN received END) OVER later_in_feed AS lastLoss,
    min(CASE WHEN producerRestarted THEN received END) OVER later_in_feed AS nextRestart,
    last_value(confirmed IGNORE NULLS) OVER later_in_feed AS confirmedTill,
    min(CASE WHEN kind = 'EXIT' THEN happened END) OVER later_for_ue AS nextExit,
    max(CASE WHEN pduSeId IS NULL AND kind NOT IN ('LOSS', 'EXIT') THEN 1 ELSE 0 END) OVER (PARTITION BY ue) = 1 AS ueLacksNumbers
  FROM named
  WINDOW
    later_in_feed AS (PARTITION BY producer, producerInstance, subscription ORDER BY received DESC ROWS UNBOUNDED PRECEDING),
    later_for_ue AS (PARTITION BY ue ORDER BY happened DESC, received DESC ROWS UNBOUNDED PRECEDING)
)
SELECT * FROM doubted WHERE kind NOT IN ('LOSS', 'EXIT');
