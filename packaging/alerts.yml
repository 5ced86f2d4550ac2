# Prometheus rules for nodes that are scraped under the job "caliper". docs/monitoring.md has the metrics.
groups:
  - name: caliper
    rules:
      - alert: CaliperDown
        expr: up{job="caliper"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} does not answer"}
      - alert: CaliperStoreUnavailable
        expr: caliper_store_available == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} can store neither logins nor records"}
      - alert: CaliperPeerLost
        expr: caliper_peers_open == 0 and max_over_time(caliper_peers_open[1d]) > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} has lost {{ $labels.peer }}"}
      - alert: CaliperCannotDeliver
        expr: sum by (instance) (rate(caliper_own_answers_total{code=~"3002|3004"}[5m])) > 0.01 * sum by (instance) (rate(caliper_requests_received_total[5m]))
        for: 5m
        labels: {severity: critical}
        annotations: {summary: "{{ $labels.instance }} cannot pass on over 1% of its requests"}
      - alert: CaliperOverloaded
        expr: caliper_overload_reduction_percent > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} asks for {{ $value }}% less traffic"}
      - alert: CaliperRadiusServerDead
        expr: caliper_radius_server_alive == 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.server }} of {{ $labels.pool }} does not answer"}
      - alert: CaliperRadiusDrops
        expr: rate(caliper_radius_dropped_total[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} drops RADIUS packets: {{ $labels.reason }}"}
      - alert: CaliperPoolNearlyFull
        expr: caliper_pool_leased / caliper_pool_size > 0.9
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "The pool {{ $labels.pool }} is over 90% full"}
      - alert: CaliperRecordsUnreported
        expr: caliper_ggsn_unreported > 100 or caliper_mip_unreported > 100
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.instance }} holds accounting records that a restart would lose"}
      - alert: CaliperCertificateExpires
        expr: caliper_tls_expiry_days < 14 or caliper_peer_certificate_expiry_days < 14
        for: 1h
        labels: {severity: warning}
        annotations: {summary: "The certificate or CRL of {{ $labels.file }}{{ $labels.peer }} at {{ $labels.instance }} has {{ $value }} days left"}
