<mujoco model="arm">
  <option timestep="0.0025"/>
  <worldbody>
    <body name="upper_arm" pos="0 0 1.2">
      <joint name="shoulder" axis="0 1 0" damping="0.6"/>
      <geom type="box" size="0.02 0.02 0.22" pos="0 0 -0.22" mass="1.6" contype="0" conaffinity="0"/>
      <body name="forearm" pos="0 0 -0.44">
        <joint name="elbow" axis="0 1 0" damping="0.25"/>
        <geom type="box" size="0.02 0.02 0.18" pos="0 0 -0.18" mass="0.9" contype="0" conaffinity="0"/>
      </body>
    </body>
  </worldbody>
  <actuator>
    <motor name="shoulder_torque" joint="shoulder" ctrlrange="-20 20"/>
    <motor name="elbow_torque" joint="elbow" ctrlrange="-6 6"/>
  </actuator>
</mujoco>
