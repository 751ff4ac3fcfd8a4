"""An ordinary Mesa model, and the one function that sparring calls."""

import mesa
from mesa.discrete_space import CellAgent, OrthogonalMooreGrid

PEOPLE, FIRST_CASES, SICK_DAYS, CONTAGION = 100, 3, 7, 0.4


class Person(CellAgent):
    def __init__(self, model: "Epidemic", immune: bool) -> None:
        super().__init__(model)
        self.cell = model.grid.all_cells.select_random_cell()
        self.immune, self.sick_days = immune, 0

    def fall_sick(self) -> None:
        self.immune, self.sick_days = True, SICK_DAYS
        self.model.cases += 1

    def step(self) -> None:
        sick, self.sick_days = self.sick_days > 0, max(0, self.sick_days - 1)
        if sick and self.random.random() < self.model.isolation:
            self.model.days_at_home += 1
            return
        self.cell = self.cell.neighborhood.select_random_cell()
        for other in self.cell.agents:
            if sick and not other.immune and self.random.random() < CONTAGION:
                other.fall_sick()


class Epidemic(mesa.Model):
    def __init__(self, vaccinated: float, isolation: float, seed: int) -> None:
        super().__init__(rng=seed)  # The seed goes here. Draw only from self.random and self.rng.
        self.grid = OrthogonalMooreGrid((10, 10), torus=True, random=self.random)
        self.isolation, self.cases, self.days_at_home = isolation, 0, 0
        people = [Person(self, immune=number < vaccinated * PEOPLE) for number in range(PEOPLE)]
        for person in people[-FIRST_CASES:]:
            person.fall_sick()

    def step(self) -> None:
        self.agents.shuffle_do("step")


def simulate(design: dict[str, float], seed: int) -> dict[str, float]:
    model = Epidemic(design["vaccinated"], design["isolation"], seed)
    while any(person.sick_days for person in model.agents):
        model.step()
    cost = 10 * model.cases + 4 * design["vaccinated"] * PEOPLE + 6 * model.days_at_home
    return {"cost": cost, "cases": model.cases, "days_at_home": model.days_at_home}
