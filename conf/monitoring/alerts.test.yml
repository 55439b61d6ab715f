rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: the process does not respond, under any job name
    interval: 1m
    input_series:
      - { series: 'up{job="evenkeel", instance="lb"}', values: "1 0 0 1" }
      - { series: 'up{job="other", instance="db"}', values: "0x3" }
      - { series: 'up{job="pods", instance="db"}', values: "1 0x30" }
      - { series: 'up{job="pods", instance="edge"}', values: "1x9 0x20" }
      - { series: 'evenkeel_build_info{job="pods", instance="edge"}', values: "1x9 stale" }
    alert_rule_test:
      - { eval_time: 1m, alertname: EvenkeelDown }
      - eval_time: 2m
        alertname: EvenkeelDown
        exp_alerts:
          - exp_labels: { severity: critical, job: evenkeel, instance: lb }
            exp_annotations: { summary: "evenkeel at lb does not respond" }
      - eval_time: 30m
        alertname: EvenkeelDown
        exp_alerts:
          - exp_labels: { severity: critical, job: pods, instance: edge }
            exp_annotations: { summary: "evenkeel at edge does not respond" }

  - name: a server is down, and another only briefly
    interval: 1m
    input_series:
      - { series: 'evenkeel_server_health{pool="web", server="a", state="unhealthy"}', values: "0 1 1 1 0" }
      - { series: 'evenkeel_server_health{pool="web", server="b", state="unhealthy"}', values: "0 0 1 0 0" }
      - { series: 'evenkeel_server_health{pool="web", server="b", state="healthy"}', values: "1 1 0 1 1" }
    alert_rule_test:
      - { eval_time: 2m, alertname: EvenkeelServerDown }
      - eval_time: 3m
        alertname: EvenkeelServerDown
        exp_alerts:
          - exp_labels: { severity: warning, pool: web, server: a, state: unhealthy }
            exp_annotations: { summary: "web/a is unhealthy; `evenkeel status` says why" }
      - { eval_time: 4m, alertname: EvenkeelServerDown }

  - name: a server flaps, and another has one outage
    interval: 1m
    input_series:
      - { series: 'evenkeel_server_health_changes_total{pool="web", server="a"}', values: "0+1x10 10x20" }
      - { series: 'evenkeel_server_health_changes_total{pool="web", server="b"}', values: "0 1 2 3x27" }
    alert_rule_test:
      - eval_time: 10m
        alertname: EvenkeelServerFlapping
        exp_alerts:
          - exp_labels: { severity: warning, pool: web, server: a }
            exp_annotations: { summary: "web/a keeps changing its health" }
      - { eval_time: 25m, alertname: EvenkeelServerFlapping }

  - name: one pool fails open, one refuses traffic, one is not in use
    interval: 1m
    input_series:
      - { series: 'evenkeel_pool_fail_open{pool="web"}', values: "0 1 1" }
      - { series: 'evenkeel_pool_usable_servers{pool="web"}', values: "1 1 1" }
      - { series: 'evenkeel_pool_fail_open{pool="db"}', values: "0 0 0" }
      - { series: 'evenkeel_pool_usable_servers{pool="db"}', values: "1 0 0" }
      - { series: 'evenkeel_pool_listeners{pool="db"}', values: "1 1 1" }
      - { series: 'evenkeel_pool_usable_servers{pool="spare"}', values: "0 0 0" }
      - { series: 'evenkeel_pool_listeners{pool="spare"}', values: "0 0 0" }
    alert_rule_test:
      - { eval_time: 1m, alertname: EvenkeelPoolFailingOpen }
      - { eval_time: 1m, alertname: EvenkeelPoolDown }
      - eval_time: 2m
        alertname: EvenkeelPoolFailingOpen
        exp_alerts:
          - exp_labels: { severity: critical, pool: web }
            exp_annotations: { summary: "pool web has no healthy server and uses the unhealthy ones" }
      - eval_time: 2m
        alertname: EvenkeelPoolDown
        exp_alerts:
          - exp_labels: { severity: critical, pool: db }
            exp_annotations: { summary: "pool db has no usable server and refuses traffic" }

  - name: a full pool is not down while it queues, and only lasting refusals count
    interval: 1m
    input_series:
      - { series: 'evenkeel_pool_usable_servers{pool="db"}', values: "0x8" }
      - { series: 'evenkeel_pool_queued{pool="db"}', values: "5x8" }
      - { series: 'evenkeel_pool_queue_timeouts_total{pool="db"}', values: "0+1x8" }
      - { series: 'evenkeel_pool_queue_overflows_total{pool="db"}', values: "0x8" }
      - { series: 'evenkeel_pool_queue_timeouts_total{pool="web"}', values: "0x8" }
      - { series: 'evenkeel_pool_queue_overflows_total{pool="web"}', values: "0x5 9x2" }
    alert_rule_test:
      - { eval_time: 6m, alertname: EvenkeelPoolDown }
      - eval_time: 6m
        alertname: EvenkeelQueueRefusing
        exp_alerts:
          - exp_labels: { severity: critical, pool: db }
            exp_annotations: { summary: "pool db is full, and its queue refuses clients" }

  - name: many errors count, but not a small share or a handful
    interval: 1m
    input_series:
      - { series: 'evenkeel_http_requests_total{listener="a", pool="web", code="200"}', values: "0+80x10" }
      - { series: 'evenkeel_http_requests_total{listener="a", pool="web", code="500"}', values: "0+20x10" }
      - { series: 'evenkeel_http_requests_total{listener="a", pool="api", code="200"}', values: "0+95x10" }
      - { series: 'evenkeel_http_requests_total{listener="a", pool="api", code="502"}', values: "0+5x10" }
      - { series: 'evenkeel_http_requests_total{listener="a", pool="idle", code="500"}', values: "0x6 1x3" }
      - { series: 'evenkeel_server_responses_total{pool="web", server="a", class="2xx"}', values: "0+80x10" }
      - { series: 'evenkeel_server_responses_total{pool="web", server="b", class="5xx"}', values: "0+20x10" }
      - { series: 'evenkeel_listener_accepted_total{listener="db"}', values: "0+50x10" }
      - { series: 'evenkeel_listener_rejected_total{listener="db", reason="no_server"}', values: "0+25x10" }
      - { series: 'evenkeel_listener_accepted_total{listener="dns"}', values: "0+50x10" }
      - { series: 'evenkeel_listener_rejected_total{listener="dns", reason="denied"}', values: "0+25x10" }
    alert_rule_test:
      - eval_time: 10m
        alertname: EvenkeelHighErrorRate
        exp_alerts:
          - exp_labels: { severity: critical, listener: a, pool: web }
            exp_annotations: { summary: "over 10% of the requests from listener a to pool web get 5xx" }
      - eval_time: 10m
        alertname: EvenkeelServerErrors
        exp_alerts:
          - exp_labels: { severity: warning, pool: web, server: b }
            exp_annotations: { summary: "over 10% of the responses of web/b are 5xx" }
      - eval_time: 10m
        alertname: EvenkeelConnectionsFailing
        exp_alerts:
          - exp_labels: { severity: critical, listener: db }
            exp_annotations: { summary: "over 10% of the clients of listener db reach no server" }

  - name: a circuit fails its trials, and an operator holds another open
    interval: 1m
    input_series:
      - { series: 'evenkeel_server_circuit{pool="web", server="a", state="open"}', values: "0 1 0 1 0" }
      - { series: 'evenkeel_server_circuit{pool="web", server="a", state="half_open"}', values: "0 0 1 0 0" }
      - { series: 'evenkeel_server_circuit{pool="web", server="b", state="forced_open"}', values: "1x4" }
    alert_rule_test:
      - { eval_time: 2m, alertname: EvenkeelCircuitOpen }
      - eval_time: 3m
        alertname: EvenkeelCircuitOpen
        exp_alerts:
          - exp_labels: { severity: warning, pool: web, server: a }
            exp_annotations: { summary: "the circuit of web/a does not close" }
      - { eval_time: 4m, alertname: EvenkeelCircuitOpen }

  - name: a certificate enters its last 14 days, and is renewed
    interval: 1m
    input_series:
      - series: 'evenkeel_certificate_expiry_timestamp_seconds{listener="web", file="a.pem"}'
        values: "1209690x2 7776000"
    alert_rule_test:
      - { eval_time: 1m, alertname: EvenkeelCertificateExpiring }
      - eval_time: 2m
        alertname: EvenkeelCertificateExpiring
        exp_alerts:
          - exp_labels: { severity: warning, listener: web, file: a.pem }
            exp_annotations: { summary: "a.pem on listener web has less than 14 days left" }
      - { eval_time: 3m, alertname: EvenkeelCertificateExpiring }

  - name: a certificate that lasts a day is not renewed on time
    interval: 1m
    input_series:
      - series: 'evenkeel_certificate_expiry_timestamp_seconds{listener="web", file="a.pem"}'
        values: "29400x80"
      - series: 'evenkeel_acme_renewal_timestamp_seconds{listener="web", file="a.pem"}'
        values: "600x80"
    alert_rule_test:
      - { eval_time: 1m, alertname: EvenkeelCertificateExpiring }
      - { eval_time: 69m, alertname: EvenkeelCertificateExpiring }
      - eval_time: 71m
        alertname: EvenkeelCertificateExpiring
        exp_alerts:
          - exp_labels: { severity: warning, listener: web, file: a.pem }
            exp_annotations: { summary: "a.pem on listener web has less than 14 days left" }

  - name: one failed order is soon made good, and a later one is not
    interval: 1m
    input_series:
      - { series: 'evenkeel_acme_failing_names{instance="lb"}', values: "1x2 0 1x19 0" }
    alert_rule_test:
      - { eval_time: 16m, alertname: EvenkeelAcmeFailing }
      - eval_time: 20m
        alertname: EvenkeelAcmeFailing
        exp_alerts:
          - exp_labels: { severity: warning, instance: lb }
            exp_annotations: { summary: "lb cannot obtain or renew a certificate; `evenkeel status` says why" }
      - { eval_time: 24m, alertname: EvenkeelAcmeFailing }

  - name: the disk of the state file is full for a while
    interval: 1m
    input_series:
      - { series: 'evenkeel_state_file_in_sync{instance="lb"}', values: "1 0x7 1" }
    alert_rule_test:
      - { eval_time: 4m, alertname: EvenkeelStateNotSaved }
      - eval_time: 7m
        alertname: EvenkeelStateNotSaved
        exp_alerts:
          - exp_labels: { severity: warning, instance: lb }
            exp_annotations: { summary: "lb cannot write its state file, so a restart would forget drains" }
      - { eval_time: 9m, alertname: EvenkeelStateNotSaved }

  - name: a reload fails, and a later one succeeds
    interval: 1m
    input_series:
      - { series: 'evenkeel_config_last_reload_successful{instance="lb"}', values: "1 0 0 1" }
    alert_rule_test:
      - eval_time: 2m
        alertname: EvenkeelReloadFailed
        exp_alerts:
          - exp_labels: { severity: warning, instance: lb }
            exp_annotations: { summary: "evenkeel at lb refused its last reload; the log has the errors" }
      - { eval_time: 3m, alertname: EvenkeelReloadFailed }

  - name: nft fails, and later works again
    interval: 1m
    input_series:
      - { series: 'evenkeel_kernel_rules_in_sync{instance="lb"}', values: "1 0 0 1" }
    alert_rule_test:
      - eval_time: 2m
        alertname: EvenkeelKernelRulesOutOfSync
        exp_alerts:
          - exp_labels: { severity: critical, instance: lb }
            exp_annotations:
              summary: "evenkeel at lb cannot update its nftables rules, so drained or dead servers may get traffic"
      - { eval_time: 3m, alertname: EvenkeelKernelRulesOutOfSync }

  - name: a replica is normal, and a second primary is not
    interval: 1m
    input_series:
      - { series: 'evenkeel_pool_primaries{pool="db"}', values: "1x4 2 2" }
      - { series: 'evenkeel_server_health{pool="db", server="b", state="unhealthy"}', values: "1x6" }
      - { series: 'evenkeel_server_other_role{pool="db", server="b"}', values: "1x4 0 0" }
    alert_rule_test:
      - { eval_time: 4m, alertname: EvenkeelServerDown }
      - { eval_time: 4m, alertname: EvenkeelSeveralPrimaries }
      - eval_time: 6m
        alertname: EvenkeelSeveralPrimaries
        exp_alerts:
          - exp_labels: { severity: critical, pool: db }
            exp_annotations: { summary: "2 servers of pool db claim to be the primary" }
