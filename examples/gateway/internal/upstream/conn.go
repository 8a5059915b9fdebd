package upstream

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	connectTimeout = 10 * time.Second

	// idleTimeout closes a connection before uvicorn may, whose own default is 5 s.
	idleTimeout = 4 * time.Second
	maxIdle     = 256
)

// A conn is a connection to a server. It is either idle, or belongs to one call. No goroutine reads it but that call's.
type conn struct {
	server *server
	socket net.Conn
	stream net.Conn // the socket, or TLS above it

	allowance io.LimitedReader // of stream
	reader    *bufio.Reader    // of allowance

	used   bool // It has carried an answer.
	expiry *time.Timer
}

func (s *server) dial(ctx context.Context) (*conn, error) {
	socket, err := s.pool.Dial(ctx, "tcp", s.addr.String())
	if err != nil {
		return nil, err
	}
	c := &conn{server: s, socket: socket, stream: socket}
	if s.isHTTPS() {
		settings := s.pool.TLS().Clone()
		settings.ServerName = s.url.Hostname()
		secure := tls.Client(socket, settings)
		if err := secure.HandshakeContext(ctx); err != nil {
			c.close()
			return nil, err
		}
		c.stream = secure
	}
	c.allowance = io.LimitedReader{R: c.stream, N: maxAnswerHead}
	c.reader = bufio.NewReader(&c.allowance)
	return c, nil
}

// close may be called by any goroutine. Closing TLS too could wait for a frozen server.
func (c *conn) close() { _ = c.socket.Close() }

// isQuiet reports whether the server has neither closed the connection nor sent anything unasked,
// which the next call would take for its answer. Such bytes may wait in the reader, in TLS or in the kernel.
func (c *conn) isQuiet() bool {
	switch empty, known := isEmpty(c.socket); {
	case !known, !empty && !c.used: // A new connection may hold TLS's session tickets, and only a read tells those from data.
		return c.readsNothingBy(time.Now().Add(time.Millisecond))
	case !empty, c.reader.Buffered() > 0:
		return false
	}
	return c.stream == c.socket || c.readsNothingBy(time.Unix(1, 0)) // With a past deadline, TLS gives only what it holds.
}

func (c *conn) readsNothingBy(deadline time.Time) bool {
	if c.stream.SetReadDeadline(deadline) != nil {
		return false
	}
	_, err := c.reader.Peek(1)
	return errors.Is(err, os.ErrDeadlineExceeded) && c.stream.SetReadDeadline(time.Time{}) == nil
}

// idleConns are a server's connections that wait for a call.
type idleConns struct {
	mu    sync.Mutex
	conns []*conn // the longest idle first
}

func (idle *idleConns) put(c *conn) {
	idle.mu.Lock()
	defer idle.mu.Unlock()
	if len(idle.conns) == maxIdle {
		c.close()
		return
	}
	idle.conns = append(idle.conns, c)
	if c.expiry == nil {
		c.expiry = time.AfterFunc(idleTimeout, func() { idle.expire(c) })
	} else {
		c.expiry.Reset(idleTimeout)
	}
}

func (idle *idleConns) expire(c *conn) {
	idle.mu.Lock()
	defer idle.mu.Unlock()
	idle.conns = slices.DeleteFunc(idle.conns, func(other *conn) bool { return other == c })
	c.close()
}

// take returns the newest connection that is fit for a call, or nil.
func (idle *idleConns) take() *conn {
	for {
		c := idle.pop()
		if c == nil || c.expiry.Stop() && c.isQuiet() {
			return c
		}
		c.close()
	}
}

func (idle *idleConns) pop() *conn {
	idle.mu.Lock()
	defer idle.mu.Unlock()
	last := len(idle.conns) - 1
	if last < 0 {
		return nil
	}
	c := idle.conns[last]
	idle.conns = slices.Delete(idle.conns, last, last+1)
	return c
}
