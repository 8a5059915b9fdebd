//go:build !unix

package upstream

import "net"

// isEmpty cannot tell on this system.
func isEmpty(net.Conn) (empty, known bool) { return false, false }
