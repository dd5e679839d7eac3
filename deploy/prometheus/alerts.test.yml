# promtool test rules alerts.test.yml
# Samples are a minute apart. Each rule is seen once silent and once firing.
rule_files: [alerts.yml]

tests:
  - name: A restart is no alarm; a longer silence is
    interval: 1m
    input_series:
      - {series: 'up{job="coopgrid", instance="a"}', values: 1 0 1 0x10}
    alert_rule_test:
      - {alertname: CoopgridDown, eval_time: 2m, exp_alerts: []}
      - alertname: CoopgridDown
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: critical}
            exp_annotations: {summary: "a does not answer. Unless a standby took over, nothing is in control."}

  - name: A standby need not be ready
    interval: 1m
    input_series:
      - {series: 'coopgrid_ready{job="coopgrid", instance="a"}', values: 0x10}
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="standby"}', values: 0x10}
      - {series: 'coopgrid_ready{job="coopgrid", instance="b"}', values: 0x10}
      - {series: 'coopgrid_role{job="coopgrid", instance="b", role="standby"}', values: 1x10}
    alert_rule_test:
      - {alertname: CoopgridNotReady, eval_time: 4m, exp_alerts: []}
      - alertname: CoopgridNotReady
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: critical}
            exp_annotations: {summary: "a is not ready. Its /readyz says why."}

  - name: A standby does not take over from a dead controller
    interval: 1m
    input_series:
      - {series: 'coopgrid_info{job="coopgrid", instance="a", site="s"}', values: 1x20}
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="active"}', values: 0x20}
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="standby"}', values: 1x20}
      - {series: 'coopgrid_info{job="coopgrid", instance="b", site="s"}', values: 1x10 stale}
      - {series: 'coopgrid_role{job="coopgrid", instance="b", role="active"}', values: 1x10 stale}
    alert_rule_test:
      - {alertname: CoopgridNoneInCharge, eval_time: 10m, exp_alerts: []}
      - alertname: CoopgridNoneInCharge
        eval_time: 18m
        exp_alerts:
          - exp_labels: {site: s, severity: critical}
            exp_annotations: {summary: "Every controller of s stands by."}

  - name: Riding the lower limit is fine; sinking under it is not
    interval: 1m
    input_series:
      - {series: 'coopgrid_feeder_lowest_voltage_ratio{job="coopgrid", instance="a"}', values: 0.9499x15 0.94x15}
      - {series: 'coopgrid_feeder_voltage_limit_ratio{job="coopgrid", instance="a", bound="min"}', values: 0.95x30}
    alert_rule_test:
      - {alertname: CoopgridVoltageOutOfBand, eval_time: 15m, exp_alerts: []}
      - alertname: CoopgridVoltageOutOfBand
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: critical}
            exp_annotations: {summary: "The modelled feeder voltage is 0.940 pu, outside its band."}

  - name: The same at the upper limit
    interval: 1m
    input_series:
      - {series: 'coopgrid_feeder_highest_voltage_ratio{job="coopgrid", instance="a"}', values: 1.0501x15 1.06x15}
      - {series: 'coopgrid_feeder_voltage_limit_ratio{job="coopgrid", instance="a", bound="max"}', values: 1.05x30}
    alert_rule_test:
      - {alertname: CoopgridVoltageOutOfBand, eval_time: 15m, exp_alerts: []}
      - alertname: CoopgridVoltageOutOfBand
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: critical}
            exp_annotations: {summary: "The modelled feeder voltage is 1.060 pu, outside its band."}

  - name: The wait goes on from one fallback level to the next
    interval: 1m
    input_series:
      - {series: 'coopgrid_rung{job="coopgrid", instance="a", rung="last_plan"}', values: 1x19 0x20}
      - {series: 'coopgrid_rung{job="coopgrid", instance="a", rung="rule"}', values: 0x19 1x20}
      - {series: 'coopgrid_rung{job="coopgrid", instance="b", rung="pause"}', values: 1x40}
    alert_rule_test:
      - {alertname: CoopgridOnFallback, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridOnFallback
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "a has had no fresh plan for 30 minutes."}

  - name: One rejected step is no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_rejected_steps_total{job="coopgrid", instance="a"}', values: 0x10 1x20 6x20}
    alert_rule_test:
      - {alertname: CoopgridStepsRejected, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridStepsRejected
        eval_time: 45m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "The plant model keeps rejecting steps. The events say which limit."}

  - name: A slot is missed
    interval: 1m
    input_series:
      - {series: 'coopgrid_slots_missed_total{job="coopgrid", instance="a"}', values: 0x10 1x10}
    alert_rule_test:
      - {alertname: CoopgridSlotsMissed, eval_time: 9m, exp_alerts: []}
      - alertname: CoopgridSlotsMissed
        eval_time: 15m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "a missed a slot. Look for a suspended machine or a stepped clock."}

  - name: A lost broker is not blamed on each microgrid
    interval: 1m
    input_series:
      - {series: 'coopgrid_telemetry_fresh{job="coopgrid", instance="a", microgrid="mg1"}', values: 0x30}
      - {series: 'coopgrid_telemetry_fresh{job="coopgrid", instance="a", microgrid="mg2"}', values: 1x30}
      - {series: 'coopgrid_broker_connected{job="coopgrid", instance="a"}', values: 0x15 1x15}
    alert_rule_test:
      - {alertname: CoopgridMicrogridSilent, eval_time: 14m, exp_alerts: []}
      - alertname: CoopgridMicrogridSilent
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, severity: warning}
            exp_annotations: {summary: "mg1 gives no usable telemetry, and is not being controlled."}

  - name: A silent microgrid is not reported twice
    interval: 1m
    input_series:
      - {series: 'coopgrid_telemetry_problems{job="coopgrid", instance="a", microgrid="mg1"}', values: 1x20}
      - {series: 'coopgrid_telemetry_fresh{job="coopgrid", instance="a", microgrid="mg1"}', values: 1x20}
      - {series: 'coopgrid_telemetry_problems{job="coopgrid", instance="a", microgrid="mg2"}', values: 1x20}
      - {series: 'coopgrid_telemetry_fresh{job="coopgrid", instance="a", microgrid="mg2"}', values: 0x20}
    alert_rule_test:
      - {alertname: CoopgridTelemetryImplausible, eval_time: 10m, exp_alerts: []}
      - alertname: CoopgridTelemetryImplausible
        eval_time: 18m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, severity: warning}
            exp_annotations: {summary: "Some readings of mg1 are not plausible. The page names the likely cause."}

  - name: A shadow's setpoints are not meant to be followed
    interval: 1m
    input_series:
      - {series: 'coopgrid_battery_power_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: 4500x15 0x15}
      - {series: 'coopgrid_battery_expected_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: 5000x30}
      - {series: 'coopgrid_battery_rating_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: 5000x30}
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="active"}', values: 1x30}
      - {series: 'coopgrid_battery_power_watts{job="coopgrid", instance="b", microgrid="mg1"}', values: 0x30}
      - {series: 'coopgrid_battery_expected_watts{job="coopgrid", instance="b", microgrid="mg1"}', values: 5000x30}
      - {series: 'coopgrid_battery_rating_watts{job="coopgrid", instance="b", microgrid="mg1"}', values: 5000x30}
      - {series: 'coopgrid_role{job="coopgrid", instance="b", role="active"}', values: 0x30}
    alert_rule_test:
      - {alertname: CoopgridBatteryNotFollowing, eval_time: 14m, exp_alerts: []}
      - alertname: CoopgridBatteryNotFollowing
        eval_time: 28m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, severity: warning}
            exp_annotations: {summary: "The battery of mg1 is off its setpoint by over a fifth of its rating."}

  - name: An outage is told at once, and not as silence too
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="outage"}', values: 0x4 1x20}
      - {series: 'coopgrid_telemetry_fresh{job="coopgrid", instance="a", microgrid="mg1"}', values: 1x4 0x20}
      - {series: 'coopgrid_broker_connected{job="coopgrid", instance="a"}', values: 1x25}
    alert_rule_test:
      - {alertname: CoopgridGridOutage, eval_time: 4m, exp_alerts: []}
      - alertname: CoopgridGridOutage
        eval_time: 5m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: outage, severity: critical}
            exp_annotations: {summary: "The grid has failed at mg1, which is released until it is steady again."}
      - {alertname: CoopgridMicrogridSilent, eval_time: 24m, exp_alerts: []}

  - name: A short overload is no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="overload"}', values: 0 1 0 1x10}
    alert_rule_test:
      - {alertname: CoopgridOverload, eval_time: 4m, exp_alerts: []}
      - alertname: CoopgridOverload
        eval_time: 6m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: overload, severity: critical}
            exp_annotations: {summary: "mg1 is past a grid limit, and its battery cannot hold it."}

  - name: One slot of release is no alarm; the wait goes on through each new try
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="not_following"}', values: 1x12 0 0 1x12 0 0 1x12}
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg2", state="not_following"}', values: 1x14 0x30}
    alert_rule_test:
      - {alertname: CoopgridBatteryReleased, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridBatteryReleased
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: not_following, severity: warning}
            exp_annotations: {summary: "The battery of mg1 is released to its own mode: not_following."}

  - name: An asset keeps going its own way
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="asset_not_following"}', values: 1x12 0 0 1x12 0 0 1x12}
    alert_rule_test:
      - {alertname: CoopgridAssetReleased, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridAssetReleased
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: asset_not_following, severity: warning}
            exp_annotations: {summary: "An asset of mg1 does not follow its commands, and is released."}

  - name: A battery keeps falling short
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="falls_short"}', values: 1x12 0 0 1x12 0 0 1x12}
    alert_rule_test:
      - {alertname: CoopgridBatteryLimited, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridBatteryLimited
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: falls_short, severity: warning}
            exp_annotations: {summary: "The battery of mg1 is asked for less than its rating: falls_short."}

  - name: An inverter keeps ignoring its reactive power
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="no_reactive_power"}', values: 1x40}
    alert_rule_test:
      - {alertname: CoopgridNoReactivePower, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridNoReactivePower
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: no_reactive_power, severity: warning}
            exp_annotations: {summary: "The inverter of mg1 does not give the reactive power that is asked."}

  - name: A sensor that soon moves again is no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg1", state="meter_stuck"}', values: 1x40}
      - {series: 'coopgrid_protection{job="coopgrid", instance="a", microgrid="mg2", state="soc_stuck"}', values: 1x10 0x30}
    alert_rule_test:
      - {alertname: CoopgridSensorDistrusted, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridSensorDistrusted
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: mg1, state: meter_stuck, severity: warning}
            exp_annotations: {summary: "A sensor of mg1 is distrusted: meter_stuck."}

  - name: A battery that holds its own meter, or is released, is not off its setpoint
    interval: 1m
    input_series:
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="active"}', values: 1x30}
      - {series: 'coopgrid_battery_power_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: -3000x30}
      - {series: 'coopgrid_battery_setpoint_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: 0x30}
      - {series: 'coopgrid_battery_expected_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: -3000x30}
      - {series: 'coopgrid_battery_rating_watts{job="coopgrid", instance="a", microgrid="mg1"}', values: 5000x30}
      - {series: 'coopgrid_battery_power_watts{job="coopgrid", instance="a", microgrid="mg2"}', values: -3000x30}
      - {series: 'coopgrid_battery_rating_watts{job="coopgrid", instance="a", microgrid="mg2"}', values: 5000x30}
    alert_rule_test:
      - {alertname: CoopgridBatteryNotFollowing, eval_time: 28m, exp_alerts: []}

  - name: One lost answer is no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_setpoints_total{job="coopgrid", instance="a", outcome="accepted"}', values: 0+3x50}
      - {series: 'coopgrid_setpoints_total{job="coopgrid", instance="a", outcome="unanswered"}', values: 0 1x24 1+3x25}
    alert_rule_test:
      - {alertname: CoopgridSetpointsNotAccepted, eval_time: 20m, exp_alerts: []}
      - alertname: CoopgridSetpointsNotAccepted
        eval_time: 48m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "Setpoints keep being refused or go unanswered."}

  - name: A failing feed may live on its cache, unless it never answered
    interval: 1m
    input_series:
      - {series: 'coopgrid_feed_failing{job="coopgrid", instance="a", signal="price"}', values: 1x40}
      - {series: 'coopgrid_feed_horizon_seconds{job="coopgrid", instance="a", signal="price"}', values: 86400-60x40}
      - {series: 'coopgrid_feed_failing{job="coopgrid", instance="a", signal="sun"}', values: 1x40}
    alert_rule_test:
      - {alertname: CoopgridFeedRunningOut, eval_time: 25m, exp_alerts: []}
      - alertname: CoopgridFeedRunningOut
        eval_time: 35m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, signal: sun, severity: warning}
            exp_annotations: {summary: "The feed of sun fails, and under 4 hours of its values are left."}

  - name: The disk stays full
    interval: 1m
    input_series:
      - {series: 'coopgrid_store_failing{job="coopgrid", instance="a"}', values: 1x15}
    alert_rule_test:
      - {alertname: CoopgridStoreFailing, eval_time: 5m, exp_alerts: []}
      - alertname: CoopgridStoreFailing
        eval_time: 12m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "a cannot record its state. Look for a full disk."}

  - name: A working day's pause is no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_paused{job="coopgrid", instance="a"}', values: 1x800}
    alert_rule_test:
      - {alertname: CoopgridLeftPaused, eval_time: 8h, exp_alerts: []}
      - alertname: CoopgridLeftPaused
        eval_time: 13h
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, severity: warning}
            exp_annotations: {summary: "a has been paused for 12 hours."}

  - name: A minute of shedding and a passing shortfall are no alarm
    interval: 1m
    input_series:
      - {series: 'coopgrid_role{job="coopgrid", instance="a", role="active"}', values: 1x40}
      - {series: 'coopgrid_shed_watts{job="coopgrid", instance="a", microgrid="farm"}', values: 900 0x9 900x30}
      - series: 'coopgrid_need_unmet{job="coopgrid", instance="a", microgrid="farm", asset="van", limit="energy_kwh"}'
        values: 4x5 stale _x5 4x28
    alert_rule_test:
      - {alertname: CoopgridLoadShed, eval_time: 3m, exp_alerts: []}
      - alertname: CoopgridLoadShed
        eval_time: 14m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: farm, severity: critical}
            exp_annotations: {summary: "farm cannot serve all of its load."}
      - {alertname: CoopgridNeedUnmet, eval_time: 20m, exp_alerts: []}
      - alertname: CoopgridNeedUnmet
        eval_time: 30m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, microgrid: farm, asset: van, limit: energy_kwh, severity: warning}
            exp_annotations: {summary: "The plan cannot meet energy_kwh of van at farm."}

  - name: A stale signal is one alert for all its meters, and a short gap is none
    interval: 1m
    input_series:
      - series: 'coopgrid_meter_limit_stale{job="coopgrid", instance="a", microgrid="x", limit="export", signal="cap"}'
        values: 1 1 0x7 1x20
      - series: 'coopgrid_meter_limit_stale{job="coopgrid", instance="a", microgrid="y", limit="export", signal="cap"}'
        values: 1 1 0x7 1x20
    alert_rule_test:
      - {alertname: CoopgridLimitStale, eval_time: 6m, exp_alerts: []}
      - alertname: CoopgridLimitStale
        eval_time: 20m
        exp_alerts:
          - exp_labels: {job: coopgrid, instance: a, signal: cap, severity: warning}
            exp_annotations: {summary: "The limit cap is stale, so its safe value holds."}
