<!-- A two-wheeled balancing robot of 1.3 kg, 26 cm tall. x is forward and z is up. -->
<mujoco model="balancer">
  <option timestep="0.002" integrator="implicitfast" cone="elliptic"/>
  <default>
    <geom solref="0.004 1"/>
    <default class="wheel">
      <joint axis="0 1 0" damping="0.001" armature="0.0002"/>
      <geom type="ellipsoid" size="0.05 0.014 0.05" mass="0.08" friction="1.2" rgba="0.12 0.12 0.14 1"/>
    </default>
    <default class="trim">
      <geom contype="0" conaffinity="0" mass="0"/>
    </default>
  </default>

  <asset>
    <texture name="tiles" type="2d" builtin="checker" width="256" height="256" rgb1="0.95 0.96 0.97" rgb2="0.85 0.86 0.88"/>
    <material name="floor" texture="tiles" texrepeat="4 4" texuniform="true"/>
  </asset>

  <worldbody>
    <light pos="0.6 -1 2" dir="-0.2 0.4 -1" diffuse="0.5 0.5 0.5"/>
    <geom name="floor" type="plane" size="0 0 1" material="floor"/>
    <body name="chassis" pos="0 0 0.05">
      <freejoint/>
      <geom name="motors" type="capsule" fromto="0 -0.055 0 0 0.055 0" size="0.02" mass="0.3" rgba="0.55 0.57 0.6 1"/>
      <geom name="frame" type="box" pos="0 0 0.095" size="0.018 0.06 0.075" mass="0.3" rgba="0 0.45 0.7 1"/>
      <geom name="battery" type="box" pos="0 0 0.19" size="0.03 0.068 0.02" mass="0.55" rgba="0.84 0.37 0 1"/>
      <site name="imu" pos="0 0 0.1"/>
      <body name="left_wheel" pos="0 0.092 0" childclass="wheel">
        <joint name="left_axle"/>
        <geom/>
        <geom class="trim" type="cylinder" size="0.022 0.015" zaxis="0 1 0" rgba="0.9 0.62 0 1"/>
      </body>
      <body name="right_wheel" pos="0 -0.092 0" childclass="wheel">
        <joint name="right_axle"/>
        <geom/>
        <geom class="trim" type="cylinder" size="0.022 0.015" zaxis="0 1 0" rgba="0.9 0.62 0 1"/>
      </body>
    </body>
  </worldbody>

  <!-- Odometry: the mean of the two encoders, times the wheels' radius. -->
  <tendon>
    <fixed name="odometer">
      <joint joint="left_axle" coef="0.025"/>
      <joint joint="right_axle" coef="0.025"/>
    </fixed>
  </tendon>

  <actuator>
    <motor name="left" joint="left_axle" ctrlrange="-0.25 0.25"/>
    <motor name="right" joint="right_axle" ctrlrange="-0.25 0.25"/>
  </actuator>

  <sensor>
    <tendonpos name="distance" tendon="odometer"/>
    <framequat name="imu" objtype="site" objname="imu"/>
  </sensor>
</mujoco>
