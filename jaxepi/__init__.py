from . import models
from .core.errors import JaxepiError, JaxepiWarning
from .core.model import Model
from .engine.integrate import integrate
from .engine.simulate import simulate
