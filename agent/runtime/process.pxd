cimport cython
from libc.stdint cimport int64_t

from agent.core.satellite cimport Satellite
from agent.runtime.heap cimport HeapTrimmer
from agent.runtime.sockets cimport NeighbourSocket, ReceivingSocket

cdef int64_t NEVER


@cython.final
cdef class Agent:
    cdef public Satellite core
    cdef public object wiring
    cdef public dict neighbour_sockets
    cdef Process _process
    cdef ReceivingSocket _listener
    cdef object _loop, _timer
    cdef int64_t _timer_ns

    cdef _wake_by(self, int64_t deadline_ns)

    @cython.locals(core=Satellite, frames=list, events=list)
    cpdef flush(self)

    @cython.locals(socket=NeighbourSocket)
    cdef _send(self, list frames)


@cython.final
cdef class Process:
    cdef public object loop, settings, policies, context, io_thread
    cdef public dict agents
    cdef public HeapTrimmer heap
    cdef set _needs_flush
    cdef ReceivingSocket _control
    cdef object _policy_timer, _authenticator

    cpdef send_event(self, index, event)
