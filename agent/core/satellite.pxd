cimport cython
from libc.stdint cimport int64_t

from agent.core.link_model cimport LinkModel
from agent.core.link_protocol cimport LinkEnd
from agent.core.reporter cimport Reporter
from agent.core.router cimport Router
from agent.wire.packet cimport Packet

cdef int64_t NEVER, MAX_LATE_NS, _OVERLOAD_LAG_NS
cdef Py_ssize_t _FULL_FRAME_PACKETS


@cython.final
cdef class Satellite:
    cdef public object constants, index, shares_clock
    cdef public Reporter reporter
    cdef public Router _router
    cdef public list link_ends
    cdef public dict _models
    cdef list _links, _states, _routed
    cdef object _conditions
    cdef bint _has_announced_links
    cdef int64_t _release_ns, _busy_until_ns, _woke_ns

    @cython.locals(end=LinkEnd, earliest_ns=int64_t)
    cdef int64_t _earliest_deadline_ns(self) except? -1

    @cython.locals(
        end=LinkEnd, packet=Packet, on_the_way_ns=int64_t, late_ns=int64_t, router=Router, routed=list
    )
    cpdef receive(self, data, int64_t now_ns)

    @cython.locals(end=LinkEnd, deadline_ns=int64_t, frames=list)
    cpdef tuple flush(self, int64_t now_ns)

    @cython.locals(end=LinkEnd, frames=list)
    cpdef list take_full_frames(self, int64_t now_ns)

    cdef _transmit(self, LinkEnd end, list frames, int64_t now_ns)
    cpdef note_lag(self, int64_t lag_ns, int64_t now_ns)
    cdef _set_time(self, int64_t now_ns)

    @cython.locals(model=LinkModel, packets=list, light_km=double, now_ns=int64_t)
    cdef _admit_to_models(self)

    @cython.locals(model=LinkModel, end=LinkEnd)
    cdef _release_from_models(self, int64_t now_ns)
