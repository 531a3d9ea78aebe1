from agent.routing.polar cimport best_way, onward_rows
from agent.wire.packet cimport Header


cdef _count_anew(shell, sat, time_s, Header header)
