# Independent Rayleigh fading.
name: rayleigh
