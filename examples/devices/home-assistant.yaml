# For Home Assistant's configuration.yaml, to go with home-assistant.toml. Put in your own sensors.
mqtt_statestream:
  base_topic: ha
  include:
    entities: &sensors
      - sensor.grid_power
      - sensor.house_power
      - sensor.solar_power
      - sensor.battery_power
      - sensor.battery_level

# The state stream sends only changes, so a steady SoC might never come. This repeats every state.
automation coopgrid:
  - alias: Repeat the states for coopgrid
    triggers:
      - trigger: time_pattern
        seconds: /20
    actions:
      - repeat:
          for_each: *sensors
          sequence:
            - action: mqtt.publish
              data:
                topic: "ha/{{ repeat.item | replace('.', '/') }}/state"
                payload: "{{ states(repeat.item) }}"
