# Prometheus alert rules. They expect the scrape job to be named swrproxy.
groups:
  - name: swrproxy
    rules:
      - alert: SwrproxyDown
        expr: up{job="swrproxy"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: SwrproxyErrors
        expr: >
          sum by (route) (rate(swrproxy_requests_total{outcome="error", route!=""}[5m]))
          / sum by (route) (rate(swrproxy_requests_total[5m])) > 0.05
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the requests on route {{ $labels.route }} fail."
      - alert: SwrproxyAuthFails
        expr: sum by (route) (rate(swrproxy_requests_total{reason="auth-failed"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The auth check of route {{ $labels.route }} fails, so its clients get 503."
      - alert: SwrproxyStoreDown
        expr: swrproxy_store_up == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.store }} is unreachable or full; nodes share no copies or purges."
      - alert: SwrproxyOriginDown
        expr: swrproxy_origin_up == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.origin }} is down; stale copies are served for as long as they last."
      - alert: SwrproxyRefreshesFail
        expr: >
          sum by (route) (rate(swrproxy_refreshes_total{event="failed"}[10m]))
          / sum by (route) (rate(swrproxy_refreshes_total{event="started"}[10m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Most refreshes on route {{ $labels.route }} fail, so its copies are ageing."
      - alert: SwrproxyRefreshesPileUp
        expr: swrproxy_refresh_backlog > 5000
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Keys expire faster than the origin refreshes them."
      - alert: SwrproxyQueueHasNoWorker
        expr: swrproxy_queue_workers == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "No swrproxy worker is running; the proxies refresh by themselves."
      - alert: SwrproxyReloadFailed
        expr: increase(swrproxy_reloads_total{result="failed"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a new configuration, and runs on the old one."
      - alert: SwrproxyLogsDropped
        expr: increase(swrproxy_log_dropped_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "Whatever reads the logs of {{ $labels.instance }} does not keep up."
