"""The symplectic method: its integrators, schedules and forms of the mass. Not public."""
