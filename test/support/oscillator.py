"""The source of a test FMU: a mass on a spring, integrated exactly enough by small steps."""

from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real


class Oscillator(Fmi2Slave):
    def __init__(self, **arguments):
        super().__init__(**arguments)
        self.force, self.position, self.speed = 0.0, 0.0, 0.0
        self.stiffness, self.offset, self.breaks_at = 2.0, 0.0, 1e9
        self.register_variable(Real("force", causality=Fmi2Causality.input))
        self.register_variable(
            Real("position", causality=Fmi2Causality.output, getter=self.measured)
        )
        self.register_variable(Real("speed", causality=Fmi2Causality.local))
        for name in ("stiffness", "offset", "breaks_at"):
            kind = {"causality": Fmi2Causality.parameter, "variability": Fmi2Variability.fixed}
            self.register_variable(Real(name, **kind))

    def measured(self):
        return self.position + self.offset

    def do_step(self, current_time, step_size):
        for _ in range(20):
            pull = self.force - self.stiffness * self.measured() - 0.5 * self.speed
            self.speed += pull * step_size / 20
            self.position += self.speed * step_size / 20
        return current_time < self.breaks_at
