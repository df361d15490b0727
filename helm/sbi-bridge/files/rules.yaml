# SbiBridgeUnhealthy is the bridge's own verdict. The other critical alerts name the commonest causes of it.
groups:
  - name: sbi-bridge
    rules:
      - alert: SbiBridgeUnhealthy
        expr: sbi_bridge_healthy == 0
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is losing or holding up events. `sbi-bridge status` says why."
      - alert: SbiBridgeGone
        expr: |
          count by (namespace, job) (last_over_time(sbi_bridge_healthy[1h]))
          unless count by (namespace, job) (sbi_bridge_healthy)
        for: 15s
        labels: {severity: critical}
        annotations:
          summary: "No replica answers, so every notification is being lost."
      - alert: SbiBridgeTurningAway
        expr: sbi_bridge_warnings{what="turned away"} > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} turned away a sender that may be a producer. `sbi-bridge status` says why."
      - alert: SbiBridgeFeedSilent
        expr: |
          time() - max by (namespace, job, subscription) (sbi_bridge_last_event_timestamp_seconds) > 300
          and max by (namespace, job, subscription) (sbi_bridge_subscriptions{state=~"active|implicit"}) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "No replica has had an event for {{ $labels.subscription }} in 15 minutes."
      - alert: SbiBridgeSubscriptionFailing
        expr: max by (namespace, job, subscription) (sbi_bridge_subscriptions{state=~"pending|failing|refused"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.subscription }} cannot be made or checked. The status page says why."
      - alert: SbiBridgeSpoolGrowing
        expr: deriv(sbi_bridge_spool_bytes[5m]) > 0 and sbi_bridge_spool_age_seconds > 60
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Kafka is not taking records from {{ $labels.instance }}."
      - alert: SbiBridgeSpoolNearlyFull
        expr: sbi_bridge_problems{what="room in the spool"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} will soon refuse events."
      - alert: SbiBridgeSpoolDamaged
        expr: sbi_bridge_problems{what="the spool's file"} > 0
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} set a damaged spool aside. Records may be lost."
      - alert: SbiBridgeRefusingEvents
        expr: sum by (namespace, job) (sbi_bridge_problems{what="refused notifications"}) > 0
        labels: {severity: critical}
        annotations:
          summary: "Notifications are being refused, and most producers never resend."
      - alert: SbiBridgeDeadLetters
        expr: sum by (namespace, job, reason) (increase(sbi_bridge_dead_letters_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Dead letters for {{ $labels.reason }}. See `sbi-bridge dead-letters list`."
      - alert: SbiBridgeNoLeader
        expr: max by (namespace, job) (sbi_bridge_leader) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "No replica is managing the subscriptions."
      - alert: SbiBridgeBadConfiguration
        expr: sbi_bridge_config_ok == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused its new configuration, and would not start with it."
      - alert: SbiBridgeProblem
        expr: sbi_bridge_problems > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has a problem with {{ $labels.what }}. `sbi-bridge status` says why."
