# For `promtool test rules`. In each case the pool a is well and the pool b is not.
rule_files: [../../../packaging/prometheus-alerts.yml]
evaluation_interval: 1m
tests:
  - name: one of two pools stops, and the other only restarts
    interval: 1m
    input_series:
      - { series: 'detfs_up{name="a"}', values: 1 0 0 1x30 }
      - { series: 'detfs_up{name="b"}', values: 1 0x15 1x15 }
    promql_expr_test:
      - eval_time: 4m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsStopped", name="b"}', value: 1 }
      - eval_time: 20m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []

  - name: a short repair is no trouble, a long one is
    interval: 1m
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x30 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x30 }
      - { series: 'detfs_state{pool="a", state="healthy"}', values: 0x10 1x20 }
      - { series: 'detfs_state{pool="b", state="healthy"}', values: 0x30 }
    promql_expr_test:
      - eval_time: 10m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 20m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsNotHealthy", mountpoint="/b"}', value: 1 }

  - name: damage is told at once, with the mountpoint
    interval: 1m
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x5 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x5 }
      - { series: 'detfs_state{pool="a", state="damaged"}', values: 0x5 }
      - { series: 'detfs_state{pool="b", state="damaged"}', values: 0 1x4 }
    alert_rule_test:
      - eval_time: 1m
        alertname: DetfsDamaged
        exp_alerts:
          - exp_labels: { severity: critical, pool: b, mountpoint: /b, state: damaged }
            exp_annotations:
              summary: Some data in the pool at /b cannot be read.
              description: Bring back the missing disks, or restore the files that `detfs status` lists.
    promql_expr_test:
      - eval_time: 0m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 1m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsDamaged", mountpoint="/b"}', value: 1 }

  - name: no tolerance is left
    interval: 1m
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x10 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x10 }
      - { series: 'detfs_tolerance_disks{pool="a"}', values: 1x10 }
      - { series: 'detfs_tolerance_disks{pool="b"}', values: 1 0x9 }
    promql_expr_test:
      - eval_time: 1m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsNoToleranceLeft", mountpoint="/b"}', value: 1 }

  - name: a pool is read-only
    interval: 1m
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x10 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x10 }
      - { series: 'detfs_read_only{pool="a"}', values: 0x10 }
      - { series: 'detfs_read_only{pool="b"}', values: 1x10 }
    promql_expr_test:
      - eval_time: 1m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsReadOnly", mountpoint="/b"}', value: 1 }

  - name: new disk errors count, old or reset ones do not
    interval: 1m
    input_series:
      - { series: 'detfs_disk_errors_total{pool="a", path="/d1", kind="read"}', values: 7x5 0x90 }
      - { series: 'detfs_disk_errors_total{pool="b", path="/d2", kind="read"}', values: 7x5 8x90 }
    promql_expr_test:
      - eval_time: 5m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 10m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsDiskErrors", path="/d2"}', value: 1 }
      - eval_time: 80m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []

  - name: a file is not written any more
    interval: 1m
    input_series:
      - { series: 'detfs_collected_timestamp_seconds{name="a"}', values: 0+60x20 }
      - { series: 'detfs_collected_timestamp_seconds{name="b"}', values: 0x20 }
    promql_expr_test:
      - eval_time: 5m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 15m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsMetricsStale", name="b"}', value: 1 }

  - name: the metrics of one pool vanish
    interval: 1m
    input_series:
      - { series: 'detfs_up{name="a"}', values: 1x30 }
      - { series: 'detfs_up{name="b"}', values: 1 1 stale }
    promql_expr_test:
      - eval_time: 5m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples: []
      - eval_time: 20m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsMetricsMissing", name="b"}', value: 1 }

  - name: a schedule of snapshots that keeps failing
    interval: 1m
    input_series:
      - { series: 'detfs_info{pool="a", mountpoint="/a"}', values: 1x20 }
      - { series: 'detfs_info{pool="b", mountpoint="/b"}', values: 1x20 }
      - { series: 'detfs_snapshot_schedule_failing{pool="a"}', values: 1x5 0x15 }
      - { series: 'detfs_snapshot_schedule_failing{pool="b"}', values: 1x20 }
    promql_expr_test:
      - eval_time: 20m
        expr: count by (alertname, name, mountpoint, path) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="DetfsSnapshotsFailing", mountpoint="/b"}', value: 1 }
