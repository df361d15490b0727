-- Each run of a UPF's reports about one address that has no gap. It shows that a session outlived a lost subscription.
CREATE OR REPLACE VIEW _unbroken_traffic AS
WITH periods AS (
  SELECT producer, subscription, _subnet(coalesce(ueIpv4Addr, ueIpv6Prefix)) AS address, _network(dnn) AS network,
    coalesce(_credible(startTime, receivedAt), _happened(timeStamp, receivedAt) - _minute()) AS since,
    _happened(timeStamp, receivedAt) AS till
  FROM _with_copies_usage
  WHERE coalesce(ueIpv4Addr, ueIpv6Prefix) IS NOT NULL
    AND _micros(receivedAt) + _minute() >= (
      SELECT min(CASE WHEN change = 'LOST' AND producerRestarted IS NULL THEN _micros(lastConfirmedAt) END) FROM feed)
),
following AS (
  SELECT *, lag(till) OVER (PARTITION BY producer, subscription, address, network ORDER BY till, since) AS tillBefore
  FROM periods
),
numbered AS (
  SELECT *, max(CASE WHEN since > tillBefore + _skew() THEN till END)
    OVER (PARTITION BY producer, subscription, address, network ORDER BY till, since) AS run
  FROM following
)
SELECT address AS runAddress, network AS runNetwork, min(since) AS runSince, max(till) AS runTill,
  -- Running totals share a start, so the last period began with the report before it.
  max(CASE WHEN tillBefore BETWEEN since AND till - _skew() THEN tillBefore ELSE since END) AS lastPeriodSince
FROM numbered
GROUP BY producer, subscription, address, network, run;
