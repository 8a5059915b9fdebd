package main

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
)

// smallBody is the size up to which a request's body is held in memory. Such a body
// leaves in one write with its headers. A larger body streams through.
const smallBody = 16 << 10

// A message is a request to Airflow that can be offered to one server after another.
type message struct {
	request *http.Request
	body    []byte // all of it, unless streams is set
	streams bool
}

// An outcome says how far a request got that has no answer.
type outcome int

const (
	notConnected    outcome = iota
	foundClosed             // The server had closed the connection, and nothing was written.
	perhapsReceived         // The request must not be sent again.
)

func newMessage(r *http.Request) (m message, err error) {
	m.request = r
	switch {
	case r.Body == nil || r.Body == http.NoBody:
	case r.ContentLength <= 0 || r.ContentLength > smallBody:
		m.streams = true
	default:
		m.body = make([]byte, r.ContentLength)
		_, err = io.ReadFull(r.Body, m.body)
	}
	return m, err
}

// send offers the request to s. The outcome matters only with an error.
func (m message) send(s *upstream) (*http.Response, outcome, error) {
	var used struct {
		conn   *countingConn
		before int64
	}
	out := m.request.WithContext(httptrace.WithClientTrace(m.request.Context(), &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			used.conn = info.Conn.(*countingConn)
			used.before = used.conn.written.Load()
		},
	}))
	// With no RawPath the path is encoded afresh, whatever the client's spelling was.
	out.URL = &url.URL{Scheme: s.url.Scheme, Host: s.url.Host, Path: out.URL.Path, RawQuery: out.URL.RawQuery}
	// http.Transport resends a GET when a connection breaks, unless it has a body that
	// cannot be got again. An empty body forbids that, and puts nothing on the wire.
	out.Host, out.GetBody = "", nil
	switch {
	case m.streams:
		out.Body = io.NopCloser(m.request.Body) // The transport closes a body even if it cannot connect.
	case m.body != nil || wouldResend(out.Method):
		out.Body = io.NopCloser(bytes.NewReader(m.body))
	}

	resp, err := s.transport.RoundTrip(out)
	switch {
	case used.conn == nil:
		return resp, notConnected, err
	case !m.streams && used.conn.written.Load() == used.before:
		return resp, foundClosed, err
	}
	return resp, perhapsReceived, err
}

func wouldResend(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// A countingConn tells whether anything was written to a connection.
type countingConn struct {
	net.Conn
	written atomic.Int64
}

func (c *countingConn) Write(p []byte) (int, error) {
	c.written.Add(int64(len(p))) // Until Write returns, all of p may have gone.
	n, err := c.Conn.Write(p)
	if n == 0 {
		c.written.Add(-int64(len(p)))
	}
	return n, err
}
