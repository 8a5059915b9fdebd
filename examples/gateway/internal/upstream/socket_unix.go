//go:build unix

package upstream

import (
	"errors"
	"net"
	"syscall"
)

// isEmpty reports, without waiting or reading, whether a socket is open and has nothing to read.
func isEmpty(socket net.Conn) (empty, known bool) {
	system, ok := socket.(syscall.Conn)
	if !ok {
		return false, false
	}
	raw, err := system.SyscallConn()
	if err == nil {
		err = raw.Control(func(fd uintptr) {
			_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK) // Go's sockets do not block.
			empty = errors.Is(err, syscall.EAGAIN)
		})
	}
	return empty && err == nil, true
}
