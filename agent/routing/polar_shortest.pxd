cimport cython

from agent.routing.polar cimport best_way, onward_rows


@cython.locals(
    amplitude=double,
    angle=double,
    angle_per_place=double,
    best=long,
    cost=double,
    costs=list,
    count=long,
    crossed_at=list,
    crossing=double,
    end=long,
    hop_cost=double,
    left_end=long,
    mean=double,
    place=long,
    shift=long,
    size=long,
    step_per_place=long,
    straight=list,
)
cdef tuple _next_legs(here, polar_steps, long inter, long last_row, long fewest)
