"""The two rigid-body simulators. Each has a PyBullet client of its own, and names it in every call."""

import contextlib
import io
import os
import sys
import warnings
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np
from gymnasium.error import DependencyNotInstalled

from safeshield_envs.crazyflie import airframe as cf
from safeshield_envs.crazyflie.flight import ANGULAR, LINEAR, QUATERNION, Flight, Loads
from safeshield_envs.crazyflie.vectors import ZERO

LEVEL = (0.0, 0.0, 0.0, 1.0)
_FLOOR_HALF_EXTENTS = (1000.0, 1000.0, 1.0)  # m


def level_body(state: np.ndarray) -> tuple[float, ...]:
    """The `body` of a flight that has this position and velocity, and is level and not turning."""
    return (*state[:3], *LEVEL, *state[3:], *ZERO)


def import_pybullet() -> ModuleType:
    """PyBullet, without the banner that it prints."""
    if sys.modules.get("pybullet") is not None:
        return sys.modules["pybullet"]
    try:
        with _silenced_stderr():
            import pybullet
    except ImportError as error:
        raise DependencyNotInstalled(
            'The Crazyflie needs PyBullet. In a clone of SafeShield, run: pip install ".[crazyflie]"'
        ) from error
    return pybullet


@contextlib.contextmanager
def _silenced_stderr() -> Iterator[None]:
    """Drop what C code writes to standard error."""
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as sink:
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)


class Backend(ABC):
    """One body in one client, under this project's gravity and without PyBullet's default damping.

    It keeps the `body` of the record `flight` up to date.
    """

    def __init__(self, flight: Flight, client: int, vehicle: int) -> None:
        self._bullet = bullet = import_pybullet()
        self._client, self._vehicle, self._body = client, vehicle, flight.body
        self._position = ZERO
        # Client ids are reused, so a second disconnect would end another env's world. This runs once.
        self.close = weakref.finalize(self, bullet.disconnect, client)
        bullet.setGravity(0, 0, -cf.GRAVITY, physicsClientId=client)
        bullet.changeDynamics(vehicle, -1, linearDamping=0, angularDamping=0, physicsClientId=client)

    @property
    def connected(self) -> bool:
        """Whether `close` is yet to be called."""
        return self.close.alive

    def place(self) -> None:
        """Put the vehicle where `body` says."""
        position, quaternion, velocity, turning = np.split(self._body, (QUATERNION, LINEAR, ANGULAR))
        self._bullet.resetBasePositionAndOrientation(self._vehicle, position, quaternion, self._client)
        self._bullet.resetBaseVelocity(self._vehicle, velocity, turning, self._client)
        self._position = tuple(position)

    @abstractmethod
    def advance(self) -> None:
        """Run one sub-step."""

    def _apply_force(self, force: np.ndarray) -> None:
        bullet, frame = self._bullet, self._bullet.WORLD_FRAME
        bullet.applyExternalForce(self._vehicle, -1, force.tolist(), self._position, frame, self._client)

    def _read(self) -> None:
        self._position, quaternion = self._bullet.getBasePositionAndOrientation(self._vehicle, self._client)
        velocity, turning = self._bullet.getBaseVelocity(self._vehicle, self._client)
        self._body[:] = self._position + quaternion + velocity + turning


class _PyBullet(Backend):
    """A cylinder above a floor, driven by the force and torque of `airframe.wrench`."""

    def __init__(self, airframe: cf.Airframe, flight: Flight, loads: Loads) -> None:
        bullet = import_pybullet()
        client = bullet.connect(bullet.DIRECT)
        own = {"physicsClientId": client}
        bullet.setTimeStep(cf.SUBSTEP, **own)
        floor = bullet.createCollisionShape(bullet.GEOM_BOX, halfExtents=_FLOOR_HALF_EXTENTS, **own)
        bullet.createMultiBody(0, floor, basePosition=(0, 0, -_FLOOR_HALF_EXTENTS[2]), **own)
        hull = bullet.createCollisionShape(bullet.GEOM_CYLINDER, radius=cf.RADIUS, height=cf.HEIGHT, **own)
        vehicle = bullet.createMultiBody(cf.MASS, hull, **own)
        bullet.changeDynamics(vehicle, -1, localInertiaDiagonal=cf.INERTIA, **own)
        super().__init__(flight, client, vehicle)
        self._force, self._torque = loads.force, loads.torque

    def advance(self) -> None:
        bullet = self._bullet
        self._apply_force(self._force)
        bullet.applyExternalTorque(self._vehicle, -1, self._torque.tolist(), bullet.WORLD_FRAME, self._client)
        bullet.stepSimulation(self._client)
        self._read()


class _Aviary(Backend):
    """gym-pybullet-drones' `CtrlAviary`. It gets the rotor speeds, and works out their forces itself."""

    def __init__(self, airframe: cf.Airframe, flight: Flight, loads: Loads) -> None:
        import_pybullet()
        drag, ground_effect = bool(airframe.drag), bool(airframe.ground_effect)
        physics = {
            (False, False): "pyb",
            (True, False): "pyb_drag",
            (False, True): "pyb_gnd",
            (True, True): "pyb_gnd_drag_dw",  # Downwash acts only between vehicles.
        }[drag, ground_effect]
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stdout(io.StringIO()):
            try:
                from gym_pybullet_drones.envs.CtrlAviary import CtrlAviary
                from gym_pybullet_drones.utils.enums import Physics
            except ImportError as error:
                raise DependencyNotInstalled(
                    f'backend="aviary" needs gym-pybullet-drones, which could not be imported ({error}). '
                    "See https://github.com/utiasDSL/gym-pybullet-drones#installation"
                ) from error
            rate = cf.PHYSICS_RATE
            self._aviary = CtrlAviary(physics=Physics(physics), pyb_freq=rate, ctrl_freq=rate)
        super().__init__(flight, self._aviary.getPyBulletClient(), int(self._aviary.getDroneIds()[0]))
        self._rotor_speeds, self._wind = flight.rotor_speeds, flight.wind

    def place(self) -> None:
        # The aviary's own reset loads every mesh again. Set what its next step reads instead.
        super().place()
        self._aviary._updateAndStoreKinematicInformation()
        self._aviary.last_clipped_action = np.array([self._rotor_speeds])

    def advance(self) -> None:
        # Unless asked for the links' poses, PyBullet would aim the rotors as they were a sub-step ago.
        self._bullet.getLinkState(self._vehicle, 0, computeForwardKinematics=1, physicsClientId=self._client)
        self._apply_force(cf.MASS * self._wind)
        self._aviary.step(self._rotor_speeds[np.newaxis])
        self._read()


BACKENDS: dict[str, Callable[[cf.Airframe, Flight, Loads], Backend]] = {
    "pybullet": _PyBullet,
    "aviary": _Aviary,
}
