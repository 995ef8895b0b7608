"""The plant protocol, adapters for plants that you already have, and example plants."""

from .adapters import from_numpy, from_torch
from .continuous import from_control, from_ode
from .environments import from_gymnasium
from .examples import BatchReactor, CartPole, Pendulum, TwoTanks
from .posterior import from_model
from .protocol import Plant
from .room import Room

__all__ = [
    "BatchReactor",
    "CartPole",
    "Pendulum",
    "Plant",
    "Room",
    "TwoTanks",
    "from_control",
    "from_gymnasium",
    "from_model",
    "from_numpy",
    "from_ode",
    "from_torch",
]
