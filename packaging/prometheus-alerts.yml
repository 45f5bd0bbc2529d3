# Prometheus alert rules for the metrics that detfs-metrics@.timer writes. List this file under
# `rule_files` in prometheus.yml; copy it first if you want other limits.
#
# A pool's metrics carry only its identity, so most rules take the mountpoint from detfs_info.
groups:
  - name: detfs
    rules:
      - alert: DetfsStopped
        expr: detfs_up == 0
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The pool {{ $labels.name }} is not mounted, or its daemon does not answer."
          description: "See `systemctl status detfs@{{ $labels.name }}`."

      - alert: DetfsDamaged
        expr: >-
          (detfs_state{state="damaged"} == 1)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        labels:
          severity: critical
        annotations:
          summary: "Some data in the pool at {{ $labels.mountpoint }} cannot be read."
          description: "Bring back the missing disks, or restore the files that `detfs status` lists."

      - alert: DetfsNoToleranceLeft
        expr: >-
          (detfs_tolerance_disks == 0)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} loses data if one more disk fails."
          description: "Bring back or replace the missing disks now."

      # A large pool is `repairing` for a while after each mount.
      - alert: DetfsNotHealthy
        expr: >-
          (detfs_state{state="healthy"} == 0)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} is not healthy."
          description: "`detfs status` says what to do next."

      - alert: DetfsSnapshotsFailing
        expr: >-
          (detfs_snapshot_schedule_failing == 1)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} gets no new snapshots."
          description: "`detfs status` says why."

      - alert: DetfsReadOnly
        expr: >-
          (detfs_read_only == 1)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} is read-only."
          description: "If that is not meant, see `detfs status`."

      - alert: DetfsDiskErrors
        expr: increase(detfs_disk_errors_total[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: "The disk {{ $labels.path }} had {{ $labels.kind }} errors in the last hour."
          description: "Check the disk and its cable, and replace it if this goes on."

      # node_exporter serves a file for ever, however old it is.
      - alert: DetfsMetricsStale
        expr: time() - detfs_collected_timestamp_seconds > 300
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The metrics of the pool {{ $labels.name }} are out of date."
          description: "See `systemctl status detfs-metrics@{{ $labels.name }}`."

      # Ends by itself a day after a pool was retired.
      - alert: DetfsMetricsMissing
        expr: max_over_time(detfs_up[1d]) unless detfs_up
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "The metrics of the pool {{ $labels.name }} are gone."
          description: "Check that the machine and its node_exporter run."

      # The default schedule of 30 days, and ten for the scrub to finish.
      - alert: DetfsScrubOverdue
        expr: >-
          (time() - (detfs_last_scrub_timestamp_seconds > 0) > 40 * 86400)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} has not been scrubbed for 40 days."
          description: "Run `detfs scrub`, and check `scrub_every`."

      - alert: DetfsNeverScrubbed
        expr: >-
          (detfs_last_scrub_timestamp_seconds == 0)
          * on (job, instance, pool) group_left (mountpoint) detfs_info
        for: 40d
        labels:
          severity: warning
        annotations:
          summary: "The pool at {{ $labels.mountpoint }} has never been scrubbed."
          description: "Run `detfs scrub`, and check `scrub_every`."
