cimport cython


@cython.locals(
    count=long,
    depth=long,
    direction=long,
    end=long,
    first=long,
    gap=long,
    hops=long,
    last_plane=long,
    left_end=long,
    moved=long,
    open_row=long,
    row=long,
    row_step=long,
    row_zero=long,
    rows=dict,
    shift=long,
    size=long,
    slots=long,
    total=long,
)
cpdef dict onward_rows(shell, long plane, destination, polar_steps)

@cython.locals(apart=long, extra=long, hops=long, least=long)
cdef _drop_needless(dict rows, long slots)

@cython.locals(along=long, best=long, fewest=long, hops=long, onward=long, row=long)
cpdef tuple best_way(dict rows, long slot, long slots)
