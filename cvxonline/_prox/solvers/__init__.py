"""The prox as a conic program, on a solver object that is kept between ticks."""
