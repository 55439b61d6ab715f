# Test after a change: promtool test rules alerts.test.yml
groups:
  - name: evenkeel
    rules:
      # A target is evenkeel if it said so in the last week, or if its job's name does.
      - alert: EvenkeelDown
        expr: >
          up == 0 and on (job, instance)
          (last_over_time(evenkeel_build_info[1w]) or up{job=~"(?i).*evenkeel.*"})
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "evenkeel at {{ $labels.instance }} does not respond"

      - alert: EvenkeelSeveralPrimaries
        expr: evenkeel_pool_primaries > 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} servers of pool {{ $labels.pool }} claim to be the primary"

      # A replica is normal in a pool that takes a primary, and the other way round.
      - alert: EvenkeelServerDown
        expr: evenkeel_server_health{state="unhealthy"} == 1 unless ignoring (state) evenkeel_server_other_role == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }}/{{ $labels.server }} is unhealthy; `evenkeel status` says why"

      # A start and one outage make three changes.
      - alert: EvenkeelServerFlapping
        expr: increase(evenkeel_server_health_changes_total[15m]) > 5
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.pool }}/{{ $labels.server }} keeps changing its health"

      - alert: EvenkeelPoolFailingOpen
        expr: evenkeel_pool_fail_open == 1
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "pool {{ $labels.pool }} has no healthy server and uses the unhealthy ones"

      # For any reason: unhealthy, drained, weight 0, open circuits, full, or no servers at all.
      - alert: EvenkeelPoolDown
        expr: evenkeel_pool_usable_servers == 0 unless evenkeel_pool_listeners == 0 unless evenkeel_pool_queued > 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "pool {{ $labels.pool }} has no usable server and refuses traffic"

      # A full pool that queues is well for as long as everyone gets a turn.
      - alert: EvenkeelQueueRefusing
        expr: rate(evenkeel_pool_queue_timeouts_total[2m]) + rate(evenkeel_pool_queue_overflows_total[2m]) > 0
        for: 3m
        labels: { severity: critical }
        annotations:
          summary: "pool {{ $labels.pool }} is full, and its queue refuses clients"

      # The next three also catch servers that pass their check and fail the traffic.
      - alert: EvenkeelHighErrorRate
        expr: >
          (sum without (code) (increase(evenkeel_http_requests_total{code=~"5.."}[5m])) >= 5)
          > 0.1 * sum without (code) (increase(evenkeel_http_requests_total[5m]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "over 10% of the requests from listener {{ $labels.listener }} to pool {{ $labels.pool }} get 5xx"

      - alert: EvenkeelConnectionsFailing
        expr: >
          (sum without (reason) (increase(evenkeel_listener_rejected_total{reason=~"no_server|resources"}[5m])) >= 5)
          > 0.1 * increase(evenkeel_listener_accepted_total[5m])
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "over 10% of the clients of listener {{ $labels.listener }} reach no server"

      # A UDP client is not rejected when its server's port is closed, so only this rule sees that.
      - alert: EvenkeelPoolUnreachable
        expr: >
          (sum without (server) (increase(evenkeel_server_errors_total[5m])) >= 5)
          > 0.9 * sum without (server) (increase(evenkeel_server_selected_total[5m]))
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "over 90% of the attempts on pool {{ $labels.pool }} time out or are refused"

      # Retries can hide this from clients, and so from EvenkeelHighErrorRate.
      - alert: EvenkeelServerErrors
        expr: >
          (sum without (class) (increase(evenkeel_server_responses_total{class="5xx"}[5m])) >= 5)
          > 0.1 * sum without (class) (increase(evenkeel_server_responses_total[5m]))
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "over 10% of the responses of {{ $labels.pool }}/{{ $labels.server }} are 5xx"

      # A circuit that keeps failing its trials moves between these two states.
      - alert: EvenkeelCircuitOpen
        expr: sum without (state) (evenkeel_server_circuit{state=~"open|half_open"}) == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "the circuit of {{ $labels.pool }}/{{ $labels.server }} does not close"

      - alert: EvenkeelKernelRulesOutOfSync
        expr: evenkeel_kernel_rules_in_sync == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "evenkeel at {{ $labels.instance }} cannot update its nftables rules, so drained or dead servers may get traffic"

      # An ACME authority's certificates may never have 14 days left.
      - alert: EvenkeelCertificateExpiring
        expr: |
          evenkeel_certificate_expiry_timestamp_seconds - time() < 14 * 86400
          unless time() - evenkeel_acme_renewal_timestamp_seconds < 3600
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.file }} on listener {{ $labels.listener }} has less than 14 days left"

      - alert: EvenkeelAcmeFailing
        expr: evenkeel_acme_failing_names > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot obtain or renew a certificate; `evenkeel status` says why"

      - alert: EvenkeelStateNotSaved
        expr: evenkeel_state_file_in_sync == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write its state file, so a restart would forget drains"

      - alert: EvenkeelReloadFailed
        expr: evenkeel_config_last_reload_successful == 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "evenkeel at {{ $labels.instance }} refused its last reload; the log has the errors"
