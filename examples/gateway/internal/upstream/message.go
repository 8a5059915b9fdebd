package upstream

import (
	"bytes"
	"errors"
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
	body    []byte // all of it, unless stream is set
	stream  *clientBody
}

// An outcome says how far a request got that has no answer.
type outcome int

const (
	notConnected    outcome = iota
	foundClosed             // The server had closed the connection, and nothing was written.
	perhapsReceived         // The request must not be sent again.
)

// errBadBody is the client's fault. It leaves out the cause, which may quote a trailer.
var errBadBody = errors.New("the request's body cannot be read")

// A clientBody notes an error in reading, which the transport would not tell from one of the server's.
type clientBody struct {
	io.Reader
	broken atomic.Bool
}

func (b *clientBody) Read(p []byte) (int, error) {
	n, err := b.Reader.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		b.broken.Store(true)
	}
	return n, err
}

// A loan is a streaming body in the hands of one attempt, which may go on reading after it has failed.
type loan struct {
	body  io.Reader
	state atomic.Int32
}

const (
	unread int32 = iota
	begun
	recalled
)

func (l *loan) Read(p []byte) (int, error) {
	if l.state.CompareAndSwap(unread, begun); l.state.Load() == recalled {
		return 0, net.ErrClosed
	}
	return l.body.Read(p)
}

// recall ends the loan if none of the body has been read, and reports whether that is so.
func (l *loan) recall() bool { return l.state.CompareAndSwap(unread, recalled) }

func newMessage(r *http.Request) (m message, err error) {
	m.request = r
	switch {
	case r.Body == nil || r.Body == http.NoBody:
	case r.ContentLength <= 0 || r.ContentLength > smallBody:
		m.stream = &clientBody{Reader: r.Body}
	default:
		m.body = make([]byte, r.ContentLength)
		if _, err := io.ReadFull(r.Body, m.body); err != nil {
			return m, errBadBody
		}
	}
	return m, nil
}

// send offers the request to s. The outcome matters only with an error. If a connection ends
// before it has ever carried an answer, s rests: that is how TLS 1.3 rejects a client's certificate.
func (m message) send(s *server) (*http.Response, outcome, error) {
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
	var lent *loan
	switch {
	case m.stream != nil:
		lent = &loan{body: m.stream}
		out.Body = io.NopCloser(lent) // The transport closes a body even if it cannot connect.
	case m.body != nil || wouldResend(out.Method):
		out.Body = io.NopCloser(bytes.NewReader(m.body))
	}

	resp, err := s.transport.RoundTrip(out)
	if err == nil && resp.StatusCode == http.StatusInternalServerError {
		retire(used.conn, resp)
	}
	if err != nil && m.stream != nil && m.stream.broken.Load() {
		return nil, perhapsReceived, errBadBody
	}
	if err != nil && used.conn != nil && !used.conn.heard.Load() && out.Context().Err() == nil {
		s.rest()
	}
	switch {
	case used.conn == nil:
		return resp, notConnected, err
	case err != nil && (lent == nil || lent.recall()) && used.conn.written.Load() == used.before:
		return resp, foundClosed, err
	}
	return resp, perhapsReceived, err
}

// retire keeps other requests off the connection that carries resp. After an exception,
// uvicorn answers 500 and closes the connection unannounced.
func retire(conn *countingConn, resp *http.Response) {
	conn.retired.Store(true) // The transport offers it to others as soon as the body is read.
	resp.Body = closingBody{resp.Body, conn}
}

// A closingBody closes its connection after itself.
type closingBody struct {
	io.ReadCloser
	conn net.Conn
}

func (b closingBody) Close() error {
	defer b.conn.Close()
	return b.ReadCloser.Close()
}

func wouldResend(method string) bool {
	return method == http.MethodGet || method == http.MethodHead || method == http.MethodOptions || method == http.MethodTrace
}

// A countingConn tells whether anything was written to a connection, or read from it.
type countingConn struct {
	net.Conn
	written atomic.Int64
	heard   atomic.Bool
	retired atomic.Bool // It takes no more writes.
}

func (c *countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if n > 0 {
		c.heard.Store(true)
	}
	return n, err
}

func (c *countingConn) Write(p []byte) (int, error) {
	if c.retired.Load() {
		return 0, net.ErrClosed
	}
	c.written.Add(int64(len(p))) // Until Write returns, all of p may have gone.
	n, err := c.Conn.Write(p)
	if n == 0 {
		c.written.Add(-int64(len(p)))
	}
	return n, err
}
