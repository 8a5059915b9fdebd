package front

import (
	"bytes"
	"fmt"
	"net"
)

// A socket is a worker's connection below TLS. It knows by the first bytes whether the client speaks another protocol.
type socket struct {
	net.Conn
	wantsTLS bool

	heard   bool
	foreign string // what is wrong with the protocol, if anything
}

func (s *socket) Read(p []byte) (int, error) {
	n, err := s.Conn.Read(p)
	if n > 0 && !s.heard {
		s.heard, s.foreign = true, foreignProtocol(p[:n], s.wantsTLS)
	}
	return n, err
}

func foreignProtocol(first []byte, wantsTLS bool) string {
	begins := func(prefix string) bool { return bytes.HasPrefix(first, []byte(prefix)) }
	switch {
	case begins("PROXY "), begins("\r\n\r\n\x00\r\nQUIT\n"):
		return "the PROXY protocol, which the gateway does not; turn it off in the load balancer"
	case begins("\x16\x03") && !wantsTLS:
		return "TLS, and the gateway has no -tls-cert"
	case begins("PRI * HTTP/2") && wantsTLS:
		return "plain HTTP/2 (h2c), and the gateway speaks HTTP/1.1 over TLS"
	case bytes.Contains(first, []byte(" HTTP/1.")) && wantsTLS:
		return "plain HTTP, and the gateway has -tls-cert; give the client an https URL"
	}
	return ""
}

// explain adds the protocol to the cause of a refusal.
func (s *socket) explain(cause error) error {
	if s.foreign == "" {
		return cause
	}
	return fmt.Errorf("%w: the client speaks %s", cause, s.foreign)
}
