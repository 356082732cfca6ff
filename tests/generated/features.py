"""The features that a random model may have. Each adds its entries to a `Draft` of the keywords of `from_flows`."""

import collections

SKELETONS = {
    "SIS": ["S -> I", "I -> S"],
    "SIR": ["S -> I", "I -> R"],
    "SIRS": ["S -> I", "I -> R", "R -> S"],
    "SEIS": ["S -> E", "E -> I", "I -> S"],
    "SEIR": ["S -> E", "E -> I", "I -> R"],
    "branching": ["-> I", "I ->"],
    "ward": ["-> I", "I ->"],  # cases arrive at a rate of their own
}


class Draft:
    def __init__(self, rng, skeleton, people, cases, patches):
        self.rng, self.skeleton, self.people, self.cases, self.patches = rng, skeleton, people, cases, patches
        self.tables = collections.defaultdict(dict)
        self.params, self.flows, self.initial = (self.tables[key] for key in ("params", "flows", "initial"))
        self.labels = [skeleton]
        self.smooth = []  # the parameters in which the answers have a derivative
        self.others = {}  # for each parameter, another value that the model may be built with
        self.factors = []  # of the rate of infection
        self.times, self.phases, self.is_periodic, self.varies_smoothly = [], [], False, False
        self.period = self.choice([1, 2, 1.373, 1.709])
        self.infection, *rest = SKELETONS[skeleton]
        self.recovery = next(flow for flow in rest if flow.startswith("I"))
        self.entry = self.infection[-1]  # the state that new cases enter
        self.states = [name for name in "SEIR" if name in "".join(SKELETONS[skeleton])]
        self.prevalence = "sum(I)" if patches else "I"
        self.denominator, self.infectious = "N", "I"
        rates = {"E": ("kappa", 0.8, 2), "I": ("g", 0.5, 1), "R": ("w", 0.2, 0.6)}
        self.flows |= {flow: f"{self.parameter(*rates[flow[0]])} * {flow[0]}" for flow in rest}

    def choice(self, options):
        return options[self.rng.integers(len(options))]

    def maybe(self, probability):
        return self.rng.random() < probability

    def number(self, low, high):
        return round(float(self.rng.uniform(low, high)), 3)

    def fixed(self, name, value, other):
        """Add a parameter that is not differentiated, and return its name."""
        while name in self.params:
            name += "2"
        self.params[name], self.others[name] = value, other
        return name

    def parameter(self, name, low, high):
        name = self.fixed(name, self.number(low, high), self.choice([0.0, self.number(0, 1)]))
        self.smooth.append(name)
        return name

    def time(self, low=0.4, high=2.6):
        """Return a time off every grid of steps, as a number or as a parameter."""
        time = round(round(self.number(low, high), 2) + 0.003, 3)
        self.times.append(time)
        return self.fixed("t1", time, round(time + 0.21, 3)) if self.maybe(0.4) else time

    def cycle(self):
        self.is_periodic = True
        return self.period

    def level(self):
        """Return a number of cases that the outbreak may well pass."""
        level = round(self.cases * self.number(1, 1.3)) + self.choice([1, 2])
        return self.fixed("level", level, level + 3) if self.maybe(0.4) else level

    def switch(self):
        """Add a state that lowers transmission while it is 1, and return its name."""
        name = next(name for name in "ZYXWV" if name not in self.initial)
        self.initial[name] = 0
        self.factors.append(f"(1 - {self.parameter('cut', 0.3, 0.8)} * {name})")
        return name

    def immune(self):
        """Return the state R, which is added with waning immunity if the model lacks it."""
        if "R" not in self.states:
            self.states.append("R")
            self.flows["R -> S"] = f"{self.parameter('w', 0.2, 0.6)} * R"
        return "R"

    def event(self, name, **entries):
        self.tables["events"][f"{name}{len(self.tables['events']) + 1}"] = entries


def _transfer(source, target, amount):
    changes = {source: f"{source} - {amount}"} if source else {}
    return changes | ({target: f"{target} + {amount}"} if target else {})


def _effect(draft):
    """Draw what an event does."""
    recovered = draft.recovery[4:].strip()
    on_hosts = ["vaccination", "share vaccinated", "gathering"] if "S" in draft.states else []
    kind = draft.choice(["treatment", "share treated", "imports", "lockdown", *on_hosts])
    draft.labels.append(kind)
    if kind == "lockdown":
        return {"set": {draft.switch(): "1"}}
    if kind == "imports":
        mean = draft.parameter("batch", 0.3, 1)
        return {"set": {"I": "I + " + draft.choice([f"poisson({mean})", f"negative_binomial({mean}, 5)"])}}
    if kind == "gathering":
        force = f"{draft.parameter('c', 0.5, 1.5)} * I / N"
        draw = f"binomial(S, {draft.choice([f'1 - exp(-{force})', f'min({force}, 0.9)'])})"
        return {"let": {"n": draw}, "set": _transfer("S", draft.entry, "n")}
    source, target = ("S", draft.immune()) if "vaccin" in kind else ("I", recovered)
    share = draft.parameter("p", 0.2, 0.6)
    if kind.startswith("share"):
        # Where a share is a whole number of people, the answers have a kink. This one is so only for 1,000 people.
        draft.params[share] = round(round(draft.params[share], 2) + 0.001, 3)
        return {"set": _transfer(None, target, f"{share} * {source}") | {source: f"(1 - {share}) * {source}"}}
    return {"let": {"n": f"binomial({source}, {share})"}, "set": _transfer(source, target, "n")}


def event_at(draft):
    draft.event("campaign", at=draft.choice([[1], [0, 2], None, None]) or [draft.time()], **_effect(draft))


def event_every(draft):
    first = {"at": [draft.time(0.2, 0.9)]} if draft.maybe(0.3) else {}
    period = draft.fixed("period", draft.cycle(), 3.0) if draft.maybe(0.3) else draft.cycle()
    draft.event("pulse", every=period, **first, **_effect(draft))


def event_at_random(draft):
    once = {"once": True} if draft.maybe(0.4) else {}
    draft.event("shock", rate=draft.parameter("nu", 0.3, 0.9), **once, **_effect(draft))


def event_per_capita(draft):
    rate = draft.parameter("q", 0.15, 0.5)
    kind = draft.choice(["isolation", "cluster", "dose"] if "S" in draft.states else ["isolation", "cluster"])
    draft.labels.append(kind)
    if kind == "isolation":
        draft.event(kind, rate=f"{rate} * I", set=_transfer("I", draft.recovery[4:].strip(), 1))
    elif kind == "dose":
        draft.event(kind, rate=f"{rate} * S", set=_transfer("S", draft.immune(), 1))
    elif "S" in draft.states:
        draw = f"binomial(S, {draft.parameter('size', 1, 2)} / N)"
        draft.event(kind, rate=f"{rate} * I", let={"n": draw}, set=_transfer("S", draft.entry, "n"))
    else:
        draft.event(kind, rate=f"{rate} * I", set={"I": f"I - 1 + poisson({draft.parameter('size', 1, 2)})"})


def regimes(draft):
    name = draft.switch()
    draft.event("dry", rate=draft.parameter("on", 0.4, 1.2), set={name: "1"})
    draft.event("wet", rate=draft.parameter("off", 0.4, 1.2), set={name: "0"})


def trigger_on_cases(draft):
    condition = f"{draft.prevalence} >= {draft.level()}"
    if draft.maybe(0.35):
        name = draft.switch()
        draft.event("close", when=condition, set={name: "1"})
        draft.event("reopen", when=f"{draft.prevalence} <= {draft.cases - 1}", set={name: "0"})
    else:
        draft.event("response", when=condition, **({"once": True} if draft.maybe(0.5) else {}), **_effect(draft))


def trigger_on_time(draft):
    also = f" and {draft.prevalence} >= {draft.cases}" if draft.maybe(0.3) else ""
    draft.event("order", when=f"t >= {draft.time()}{also}", **_effect(draft))


def switch_on_time(draft):
    factor = draft.parameter("f", 0.2, 0.7)
    if draft.maybe(0.5):
        schedule = f"where(t < {draft.time()}, 1, {factor})"
    else:
        schedule = f"step(t, [{draft.time(0.4, 1.2)}, {draft.time(1.6, 2.6)}], [1, {factor}, 1.2])"
    draft.factors.append(schedule)


def school_terms(draft):
    period = draft.cycle()
    length = round(round(period * draft.number(0.3, 0.7), 2) + 0.004, 3)
    draft.phases += [period - 0.117, length - 0.117]
    draft.factors.append(f"where(mod(t + 0.117, {period}) < {length}, 1.3, {draft.parameter('f', 0.2, 0.7)})")


def smooth_schedule(draft):
    draft.varies_smoothly = True
    size = draft.parameter("a", 0.3, 0.8)
    if draft.maybe(0.6):
        draft.factors.append(f"(1 + {size} * cos(2 * pi * t / {draft.cycle()}))")
    else:
        draft.factors.append(f"interp(t, [{draft.time(0.2, 1)}, {draft.time(1.6, 2.6)}], [1, {size}])")


def switch_on_cases(draft):
    if draft.maybe(0.65):
        draft.factors.append(f"where({draft.prevalence} > {draft.level()}, {draft.parameter('f', 0.2, 0.6)}, 1)")
    else:
        draft.flows[f"{draft.recovery}: beds"] = f"{draft.parameter('h', 0.2, 0.6)} * min(I, {draft.level()})"


def nonlinear_incidence(draft):
    if draft.maybe(0.5):
        draft.infectious = f"I^{draft.fixed('power', 1.0, 0.7)}"
    else:
        draft.factors.append(f"(1 / (1 + {draft.parameter('alpha', 0.1, 0.6)} * I / {draft.cases}))")


def zero_rate(draft):
    name = draft.fixed("eps", 0.0, 0.3)
    draft.smooth.append(name)
    kind = draft.choice(["imports", "deaths", "event", *(["spillover"] if "S" in draft.states else [])])
    if kind == "event":
        draft.event("visitor", rate=name, set={"I": "I + 1"})
    else:
        flow, factor = {"imports": ("-> I", ""), "deaths": ("I ->", " * I"), "spillover": ("S -> I", " * S")}[kind]
        draft.flows[f"{flow}: {kind}"] = name + factor


def imports(draft):
    draft.flows["-> I: travel"] = draft.parameter("iota", 0.1, 0.5)


def stages(draft):
    flow = draft.choice([draft.recovery, *(["E -> I"] * 2 if "E" in draft.states else [])])
    draft.tables["stages"][flow] = 2 if flow == draft.recovery else draft.choice([2, 3])


def births_and_deaths(draft):
    mu = draft.parameter("mu", 0.08, 0.2)
    draft.flows |= {f"{name} ->: death": f"{mu} * {name}" for name in draft.states}
    if "S" in draft.states:
        draft.denominator = draft.choice(["N", "alive"])
        draft.flows["-> S"] = f"{mu} * {draft.denominator}"


FEATURES = [
    *[event_at, event_every, event_every, event_at_random, event_per_capita, event_per_capita, regimes],
    *[trigger_on_cases, trigger_on_cases, trigger_on_time, switch_on_time, school_terms, smooth_schedule],
    *[switch_on_cases, switch_on_cases, nonlinear_incidence, zero_rate, imports, stages, stages, births_and_deaths],
]


def measurement(draft, quantity):
    """Draw a law by which `quantity` is seen. Some are so sharp that they tell single people apart."""
    law = draft.choice(
        ["binomial"] * 3 + ["poisson", "negative_binomial", "rounded_normal", "normal", "lognormal", "gamma", "uniform"]
    )
    is_sharp = law not in ("poisson", "negative_binomial") and draft.maybe(0.5)
    draft.labels.append(f"sharp {law}" if is_sharp else law)
    if law == "binomial" and is_sharp:
        return f"binomial({quantity}, {draft.choice([1, 0.99])})"
    share = draft.parameter("rho", 0.4, 0.9)
    mean = f"{share} * {quantity}"
    if law == "binomial":
        return f"binomial({quantity}, {share})"
    if law == "poisson":
        return f"poisson({mean}{draft.choice(['', ' + 0.1'])})"
    if law == "negative_binomial":
        return f"negative_binomial({mean}, {draft.parameter('k', 2, 10)})"
    if law == "gamma":
        shape = draft.parameter("shape", *((60, 100) if is_sharp else (4, 10)))
        return f"gamma({shape}, ({mean} + 0.5) / {shape})"
    if law == "lognormal":
        return f"lognormal({mean} + 0.5, {draft.parameter('sd', *((0.08, 0.12) if is_sharp else (0.3, 0.5)))})"
    wide = (draft.cases**0.5, 1.5 * draft.cases**0.5)
    sd = draft.parameter("sd", *((0.4, 0.6) if is_sharp else wide))
    return f"uniform({mean} - {sd}, {mean} + {sd})" if law == "uniform" else f"{law}({mean}, {sd})"
