from agent.core.router cimport Router
from agent.wire.packet cimport Packet


cdef class StarRouter(Router):
    cpdef relay(self, Packet packet)
