package front

import (
	"bytes"
	"container/list"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"time"

	"github.com/execauth/execauth/middleware/audit"
)

// badHandshake is the reason for refusing a connection whose TLS handshake failed.
const badHandshake audit.Reason = "bad_handshake"

// The phases of a request on a connection.
const (
	beforeLineEnd int32 = iota // the next byte is known to be part of a request line
	inHeaders
	inHandler // until the answer is complete and the body is drained
	answered
	awaiting // net/http waits for the first four bytes of the next request, unless it has them
)

// A workerConn is a connection of a [Front], above TLS.
type workerConn struct {
	net.Conn
	front   *Front
	socket  *socket // below TLS
	state   *tls.ConnectionState
	phase   atomic.Int32
	head    head
	pending []byte // read from Conn, and not yet by net/http

	// These belong to [connections].
	idle      *list.Element
	forgotten bool
}

// SetReadDeadline learns whether the next request is pipelined. After an answer net/http
// sets one deadline to wait for that request, and another to parse it. If it needs no Read
// between the two, it holds some of the request already, and what comes next may be any part.
func (c *workerConn) SetReadDeadline(t time.Time) error {
	if !c.phase.CompareAndSwap(answered, awaiting) {
		c.phase.CompareAndSwap(awaiting, inHeaders)
	}
	return c.Conn.SetReadDeadline(t)
}

// Read hangs up on large headers that find no room. See [head].
func (c *workerConn) Read(p []byte) (int, error) {
	if c.phase.Load() == inHandler {
		return c.read(p)
	}
	if !c.head.mayGrow() {
		c.phase.Store(inHandler) // So Write reports nothing more.
		c.front.Refused(c.RemoteAddr().String(), "", audit.Overloaded, errLargeHeads)
		return 0, errors.Join(errLargeHeads, c.socket.Close())
	}
	n, err := c.read(p)
	c.head.add(p[:n])
	return n, err
}

// read escapes each stray "%" in a request line. The Task SDK sends the key cpu_% as it
// is, and Airflow reads that as text, but net/http would answer 400.
//
// net/http stays the only parser. A line changes only if net/http was waiting for a request
// to begin, and it gains only digits after a "%". A pipelined request passes as it is. So no
// header or body is touched, no request ends elsewhere, and every check sees what Airflow will get.
func (c *workerConn) read(p []byte) (int, error) {
	if !c.shakeHands() {
		return 0, io.EOF
	}
	if len(c.pending) > 0 {
		return c.drain(p), nil
	}
	if c.phase.Load() != beforeLineEnd && !c.phase.CompareAndSwap(awaiting, beforeLineEnd) {
		return c.Conn.Read(p)
	}
	n, err := c.Conn.Read(p)
	line, _, ended := bytes.Cut(p[:n], []byte("\n"))
	hasPercent := bytes.IndexByte(line, '%') >= 0
	if ended || hasPercent {
		c.phase.CompareAndSwap(beforeLineEnd, inHeaders)
	}
	if !hasPercent {
		return n, err
	}

	data := bytes.Clone(p[:n])
	for !ended && err == nil && len(data) <= maxHeaderBytes { // An error comes again at the next Read.
		if c.head.add(p[:n]); !c.head.mayGrow() {
			break // Read hangs up.
		}
		n, err = c.Conn.Read(p)
		data, ended = append(data, p[:n]...), bytes.IndexByte(p[:n], '\n') >= 0
	}
	if c.pending = data; ended {
		end := bytes.IndexByte(data, '\n')
		c.pending = append(escapeStrayPercents(data[:end]), data[end:]...)
	}
	return c.drain(p), nil
}

func (c *workerConn) drain(p []byte) int {
	n := copy(p, c.pending)
	if c.pending = c.pending[n:]; len(c.pending) == 0 {
		c.pending = nil
	}
	return n
}

// escapeStrayPercents returns a copy of line, with "%25" for each "%" that two hex digits do not follow.
func escapeStrayPercents(line []byte) []byte {
	isHex := func(i int) bool { return i < len(line) && strings.IndexByte("0123456789abcdefABCDEF", line[i]) >= 0 }
	escaped := make([]byte, 0, len(line)+2)
	for i, b := range line {
		escaped = append(escaped, b)
		if b == '%' && (!isHex(i+1) || !isHex(i+2)) {
			escaped = append(escaped, "25"...)
		}
	}
	return escaped
}

// shakeHands reports whether the connection is ready for HTTP. The server's
// deadline for the first request's headers bounds the handshake.
func (c *workerConn) shakeHands() bool {
	secure, ok := c.Conn.(*tls.Conn)
	if !ok || c.state != nil {
		return c.state == nil || c.state.HandshakeComplete
	}
	err := secure.Handshake() //nolint:noctx // See above.
	// A port scan or a TCP probe says nothing, and is not refused.
	if err != nil && c.socket.heard && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
		c.front.Refused(c.RemoteAddr().String(), "", badHandshake, c.socket.explain(explainExpiry(err)))
	}
	c.state = new(secure.ConnectionState())
	return err == nil
}

// Write reports an answer that no handler wrote. That is net/http refusing a request which it cannot parse.
func (c *workerConn) Write(p []byte) (int, error) {
	if c.phase.Swap(inHandler) != inHandler {
		line, _, _ := strings.Cut(string(p), "\r\n")
		_, answer, _ := strings.Cut(line, " ")
		status, _, _ := strings.Cut(answer, " ")
		c.front.Refused(c.RemoteAddr().String(), status, audit.BadRequest, c.socket.explain(errors.New("the request cannot be read: "+answer)))
	}
	return c.Conn.Write(p)
}

// CloseWrite lets net/http deliver a refusal to a client that is still sending.
func (c *workerConn) CloseWrite() error {
	conn := c.Conn
	if c.state == nil {
		conn = c.socket.Conn
	}
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return nil
}
