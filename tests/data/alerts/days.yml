# For `promtool test rules`. In each case the pool a is well and the pool b is not.
rule_files: [../../../packaging/prometheus-alerts.yml]
evaluation_interval: 1h
tests:
  - name: a monthly scrub is left out
    interval: 1h
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x1100 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x1100 }
      - { series: 'detfs_last_scrub_timestamp_seconds{pool="a"}', values: 1x750 2700000x350 }
      - { series: 'detfs_last_scrub_timestamp_seconds{pool="b"}', values: 1x1100 }
    promql_expr_test:
      - eval_time: 39d
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 41d
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsScrubOverdue", mountpoint="/b"}', value: 1 }

  - name: a new pool has 40 days for its first scrub
    interval: 1h
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x1100 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x1100 }
      - { series: 'detfs_last_scrub_timestamp_seconds{pool="a"}', values: 0x750 2700000x350 }
      - { series: 'detfs_last_scrub_timestamp_seconds{pool="b"}', values: 0x1100 }
    promql_expr_test:
      - eval_time: 39d
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 41d
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsNeverScrubbed", mountpoint="/b"}', value: 1 }
