# Critical: control is lost or a limit is broken. Warning: control goes on, but something needs a person.
groups:
  - name: coopgrid
    rules:
      - alert: CoopgridDown
        expr: up{job="coopgrid"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer. Unless a standby took over, nothing is in control."

      - alert: CoopgridNotReady
        expr: coopgrid_ready == 0 unless on (job, instance) coopgrid_role{role="standby"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."

      - alert: CoopgridNoneInCharge
        expr: >-
          sum by (site) (coopgrid_role{role="active"} * on (job, instance) group_left (site) coopgrid_info) == 0
          and sum by (site) (coopgrid_role{role="standby"} * on (job, instance) group_left (site) coopgrid_info) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Every controller of {{ $labels.site }} stands by."

      - alert: CoopgridVoltageOutOfBand
        expr: >-
          coopgrid_feeder_lowest_voltage_ratio < ignoring (bound) coopgrid_feeder_voltage_limit_ratio{bound="min"} - 0.001
          or coopgrid_feeder_highest_voltage_ratio > ignoring (bound) coopgrid_feeder_voltage_limit_ratio{bound="max"} + 0.001
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The modelled feeder voltage is {{ $value | printf \"%.3f\" }} pu, outside its band."

      - alert: CoopgridGridOutage
        expr: coopgrid_protection{state="outage"} == 1
        labels: {severity: critical}
        annotations:
          summary: "The grid has failed at {{ $labels.microgrid }}, which is released until it is steady again."

      - alert: CoopgridOverload
        expr: coopgrid_protection{state="overload"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.microgrid }} is past a grid limit, and its battery cannot hold it."

      - alert: CoopgridOnFallback
        expr: sum without (rung) (coopgrid_rung{rung=~"last_plan|rule|release"}) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has had no fresh plan for 30 minutes."

      - alert: CoopgridStepsRejected
        expr: increase(coopgrid_rejected_steps_total[1h]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The plant model keeps rejecting steps. The events say which limit."

      - alert: CoopgridSlotsMissed
        expr: increase(coopgrid_slots_missed_total[1h]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} missed a slot. Look for a suspended machine or a stepped clock."

      - alert: CoopgridMicrogridSilent
        expr: >-
          coopgrid_telemetry_fresh == 0 and on (job, instance) coopgrid_broker_connected == 1
          unless ignoring (state) coopgrid_protection{state="outage"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.microgrid }} gives no usable telemetry, and is not being controlled."

      - alert: CoopgridTelemetryImplausible
        expr: coopgrid_telemetry_problems > 0 and coopgrid_telemetry_fresh == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Some readings of {{ $labels.microgrid }} are not plausible. The page names the likely cause."

      # A battery is tried again in each slot, which ends its state for a while. The window spans that.
      - alert: CoopgridBatteryReleased
        expr: max_over_time(coopgrid_protection{state=~"no_soc|soc_lost|not_following"}[5m]) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The battery of {{ $labels.microgrid }} is released to its own mode: {{ $labels.state }}."

      - alert: CoopgridAssetReleased
        expr: max_over_time(coopgrid_protection{state="asset_not_following"}[5m]) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "An asset of {{ $labels.microgrid }} does not follow its commands, and is released."

      - alert: CoopgridBatteryLimited
        expr: max_over_time(coopgrid_protection{state=~"refused|falls_short"}[5m]) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The battery of {{ $labels.microgrid }} is asked for less than its rating: {{ $labels.state }}."

      - alert: CoopgridNoReactivePower
        expr: max_over_time(coopgrid_protection{state="no_reactive_power"}[5m]) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The inverter of {{ $labels.microgrid }} does not give the reactive power that is asked."

      - alert: CoopgridSensorDistrusted
        expr: max_over_time(coopgrid_protection{state=~"soc_stuck|soc_drift|meter_stuck|voltage_sensor|phase_sensor|no_phase_readings"}[5m]) == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "A sensor of {{ $labels.microgrid }} is distrusted: {{ $labels.state }}."

      # A device that holds its own meter rightly leaves its setpoint, so the expected power is the measure.
      - alert: CoopgridBatteryNotFollowing
        expr: >-
          abs(coopgrid_battery_power_watts - coopgrid_battery_expected_watts) > 0.2 * coopgrid_battery_rating_watts
          and on (job, instance) coopgrid_role{role="active"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The battery of {{ $labels.microgrid }} is off its setpoint by over a fifth of its rating."

      - alert: CoopgridLoadShed
        expr: coopgrid_shed_watts > 50 and on (job, instance) coopgrid_role{role="active"} == 1
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.microgrid }} cannot serve all of its load."

      - alert: CoopgridNeedUnmet
        expr: coopgrid_need_unmet > 0.1 and on (job, instance) coopgrid_role{role="active"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The plan cannot meet {{ $labels.limit }} of {{ $labels.asset }} at {{ $labels.microgrid }}."

      - alert: CoopgridSetpointsNotAccepted
        expr: sum without (outcome) (increase(coopgrid_setpoints_total{outcome!="accepted"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Setpoints keep being refused or go unanswered."

      - alert: CoopgridFeedRunningOut
        expr: coopgrid_feed_failing == 1 unless coopgrid_feed_horizon_seconds > 4 * 3600
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "The feed of {{ $labels.signal }} fails, and under 4 hours of its values are left."

      - alert: CoopgridLimitStale
        # One signal may serve a whole street, and is then one alert.
        expr: max without (microgrid, limit) (coopgrid_meter_limit_stale) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The limit {{ $labels.signal }} is stale, so its safe value holds."

      - alert: CoopgridStoreFailing
        expr: coopgrid_store_failing == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot record its state. Look for a full disk."

      - alert: CoopgridLeftPaused
        expr: coopgrid_paused == 1
        for: 12h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has been paused for 12 hours."
