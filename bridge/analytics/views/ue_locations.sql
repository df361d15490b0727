-- One row for each stay of a UE in a cell, or at a gNB or in a tracking area if the AMF names no cell.
-- A stay ends with the next one, or when the UE deregisters. `endTime` is null for where it still is.
CREATE OR REPLACE VIEW ue_locations AS
WITH radios AS (
  SELECT eventId, receivedAt, timeStamp, supi, gpsi, pei, location.nrLocation AS nr, location.eutraLocation AS lte
  FROM amf_location_report
),
-- TS 29.571 §5.4.4.8 and §5.4.4.9: a cell or area that is flagged is a filler, and a location may be old.
reports AS (
  SELECT eventId, receivedAt, supi, gpsi, pei,
    coalesce(_credible(coalesce(nr.ueLocationTimestamp, lte.ueLocationTimestamp), receivedAt),
      _happened(timeStamp, receivedAt) - _minute() * coalesce(nr.ageOfLocationInformation, lte.ageOfLocationInformation, 0)) AS happened,
    coalesce(nr.tai.plmnId.mcc, CASE WHEN lte.ignoreTai THEN lte.ecgi.plmnId.mcc ELSE lte.tai.plmnId.mcc END) AS mcc,
    coalesce(nr.tai.plmnId.mnc, CASE WHEN lte.ignoreTai THEN lte.ecgi.plmnId.mnc ELSE lte.tai.plmnId.mnc END) AS mnc,
    upper(coalesce(nr.tai.tac, CASE WHEN lte.ignoreTai THEN NULL ELSE lte.tai.tac END)) AS tac,
    upper(coalesce(CASE WHEN nr.ignoreNcgi THEN NULL ELSE nr.ncgi.nrCellId END,
      CASE WHEN lte.ignoreEcgi THEN NULL ELSE lte.ecgi.eutraCellId END)) AS cellId,
    upper(nr.globalGnbId.gNbId.gNBValue) AS gnbId
  FROM radios
),
whereabouts AS (
  SELECT *, concat(mcc, '-', mnc, '-', tac, '-', coalesce(cellId, gnbId)) AS place
  FROM reports WHERE coalesce(tac, cellId, gnbId) IS NOT NULL
  UNION ALL BY NAME
  SELECT eventId, receivedAt, supi, gpsi, pei, _happened(timeStamp, receivedAt) AS happened, 'nowhere' AS place
  FROM _deregistrations
),
named AS (
  SELECT * REPLACE (coalesce(supi, knownSupi) AS supi), coalesce(supi, knownSupi, gpsi, pei) AS ue
  FROM whereabouts LEFT JOIN _subscribers ON knownGpsi = gpsi
),
moves AS (
  SELECT * FROM named
  WHERE ue IS NOT NULL
  QUALIFY coalesce(place != lag(place) OVER (PARTITION BY ue ORDER BY happened, receivedAt, eventId), true)
),
stays AS (
  SELECT *, lead(happened) OVER (PARTITION BY ue ORDER BY happened, receivedAt, eventId) AS ended FROM moves
)
SELECT ue, supi, mcc, mnc, tac, cellId, _time(happened) AS startTime, _time(ended) AS endTime, gnbId
FROM stays
WHERE place != 'nowhere';
