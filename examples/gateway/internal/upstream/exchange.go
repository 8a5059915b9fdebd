package upstream

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A request's body up to smallBody is held in memory, and leaves with its headers. A larger body streams through.
	smallBody = 16 << 10

	// answerTimeout is how long a server may take to begin its answer, or to accept more of a body.
	answerTimeout = time.Minute

	// maxAnswerHead bounds an answer's headers, and any informational answers before them.
	maxAnswerHead = 1 << 20
)

// These leave out the parser's own error, which quotes what it read.
var (
	errBadBody   = errors.New("the request's body cannot be read")
	errBadAnswer = errors.New("the answer is not HTTP/1.1, or its headers are too large")
)

var errTimeout = fmt.Errorf("the server kept the call waiting for %s", answerTimeout)

// A message is a request whose body, if it is small, has been read. So a slow worker holds no connection.
type message struct {
	*http.Request
	held     []byte
	isStream bool
}

func newMessage(r *http.Request) (message, error) {
	m := message{Request: r}
	switch {
	case r.Body == nil || r.Body == http.NoBody:
	case r.ContentLength <= 0 || r.ContentLength > smallBody:
		m.isStream = true
	default:
		m.held = make([]byte, r.ContentLength)
		if _, err := io.ReadFull(r.Body, m.held); err != nil {
			return m, errBadBody
		}
	}
	return m, nil
}

// A call is one request and its answer, on a connection. The connection serves another call only if:
//
//   - the whole request was written before the answer's headers were read;
//   - the answer leaves no doubt where it ends, and was read to that end;
//   - the call was neither cancelled nor aborted;
//   - and the connection is still quiet when the next call takes it.
type call struct {
	conn            *conn
	reusable, ended bool

	status int                         // of the answer, or 0
	report func(status int, err error) // is told how the call ended

	ctx          context.Context // whose end closes the connection
	keepOpen     func() bool     // undoes that, unless it is too late
	stall, limit *time.Timer     // run while the call waits for the server

	sent, answered atomic.Bool
	abortedFor     atomic.Pointer[error]
}

// exchange sends m, and returns the final answer, whose body must be closed. It calls stalled when the server
// has kept it waiting for stallTime, and report when the call ends. It takes c over, and in the end closes c or makes it idle.
func (c *conn) exchange(m message, stalled func(), report func(status int, err error)) (*http.Response, error) {
	call := &call{conn: c, ctx: m.Context(), report: report}
	call.keepOpen = context.AfterFunc(call.ctx, c.close)
	call.stall = time.AfterFunc(stallTime, func() { call.ifWaiting(stalled) })
	call.limit = time.AfterFunc(answerTimeout, func() { call.ifWaiting(func() { call.abort(errTimeout) }) })

	resp, err := call.ask(m)
	call.answered.Store(true)
	call.stall.Stop()
	inTime := call.limit.Stop()
	if err != nil {
		err = call.explain(err)
		call.end(false, err)
		return nil, err
	}

	c.used, call.status = true, resp.StatusCode
	call.reusable = inTime && call.sent.Load() && allowsReuse(resp)
	if resp.Body == http.NoBody {
		call.end(true, nil)
	} else {
		resp.Body = &answerBody{call: call, source: resp.Body, stalled: stalled}
	}
	return resp, nil
}

// abort may be called by any goroutine. A context of the call's own would do the same, and is measurably slower.
func (c *call) abort(cause error) {
	c.abortedFor.Store(&cause)
	c.conn.close()
}

func (c *call) ifWaiting(do func()) {
	if !c.answered.Load() {
		do()
	}
}

// ask reads the answer while a large body is still being written, since a server may answer first and then read no more.
func (c *call) ask(m message) (*http.Response, error) {
	// With no RawPath the path is encoded afresh, whatever the client's spelling was.
	out := &http.Request{
		Method: m.Method, URL: &url.URL{Host: c.conn.server.url.Host, Path: m.URL.Path, RawQuery: m.URL.RawQuery},
		Header: m.Header, ContentLength: m.ContentLength, TransferEncoding: m.TransferEncoding,
	}
	if m.isStream {
		out.Body = io.NopCloser(workerBody{c, m.Body})
		go func() { c.sent.Store(c.conn.write(out) == nil) }() // A broken connection fails the read as well.
		return c.conn.readAnswer(m.Request)
	}
	if m.held != nil {
		out.Body = io.NopCloser(bytes.NewReader(m.held))
	}
	if err := c.conn.write(out); err != nil {
		return nil, err
	}
	c.sent.Store(true)
	return c.conn.readAnswer(m.Request)
}

// end gives the connection up. Only the first end counts, since the connection may then be another call's.
func (c *call) end(answerWasRead bool, err error) {
	if c.ended {
		return
	}
	if c.ended = true; c.keepOpen() && c.reusable && answerWasRead {
		c.conn.server.idle.put(c.conn)
	} else {
		c.conn.close()
	}
	c.report(c.status, err)
}

// explain returns the cause of a failed read or write, in words that are safe to log.
func (c *call) explain(err error) error {
	if c.ctx.Err() != nil {
		return c.ctx.Err()
	}
	if cause := c.abortedFor.Load(); cause != nil {
		return *cause
	}
	if _, ok := errors.AsType[*net.OpError](err); ok || errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	return errBadAnswer
}

var writers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 2*smallBody) }}

func (c *conn) write(r *http.Request) error {
	w := writers.Get().(*bufio.Writer)
	defer writers.Put(w)
	w.Reset(struct{ io.Writer }{c.stream}) // With its ReadFrom, a socket would get a second buffer.
	if err := r.Write(w); err != nil {
		return err
	}
	return w.Flush()
}

// readAnswer skips informational answers. The gateway asks for none, and for no other protocol.
func (c *conn) readAnswer(r *http.Request) (*http.Response, error) {
	c.allowance.N = maxAnswerHead
	for {
		resp, err := http.ReadResponse(c.reader, r)
		switch {
		case c.allowance.N == 0:
			return nil, errBadAnswer
		case err != nil:
			return nil, err
		case resp.StatusCode < http.StatusContinue, resp.StatusCode == http.StatusSwitchingProtocols:
			return nil, errBadAnswer
		case resp.StatusCode >= http.StatusOK:
			c.allowance.N = math.MaxInt64
			return resp, nil
		}
	}
}

// allowsReuse reports whether nothing more will come after resp and its body.
func allowsReuse(resp *http.Response) bool {
	switch length := resp.Header.Get("Content-Length"); {
	case resp.Close, resp.Request.Method == http.MethodConnect:
		return false
	case resp.StatusCode == http.StatusInternalServerError: // After an exception, uvicorn closes the connection unannounced.
		return false
	case resp.Body == http.NoBody: // A faulty server may yet send a body that it declared, as for HEAD.
		return resp.TransferEncoding == nil && (length == "0" || length == "" && resp.StatusCode == http.StatusNoContent)
	}
	return true
}

// A workerBody is a request's body that streams through. A wait for the worker is not held against the server.
type workerBody struct {
	call   *call
	source io.Reader
}

func (b workerBody) Read(p []byte) (int, error) {
	b.call.stall.Stop()
	b.call.limit.Stop()
	n, err := b.source.Read(p)
	if b.call.answered.Load() { // From now on net/http discards parts of the body, so the rest must not be sent.
		return 0, net.ErrClosed
	}
	if err != nil && !errors.Is(err, io.EOF) {
		b.call.abort(errBadBody)
		return 0, errBadBody
	}
	b.call.stall.Reset(stallTime)
	b.call.limit.Reset(answerTimeout)
	return n, err
}

// An answerBody ends its call when it is closed. It never closes its source, which would wait for the rest of the answer.
type answerBody struct {
	call    *call
	source  io.Reader
	stalled func()
	wasRead bool
	failure error
}

func (b *answerBody) Read(p []byte) (int, error) {
	if b.call.ended {
		return 0, http.ErrBodyReadAfterClose
	}
	stall := time.AfterFunc(stallTime, b.stalled)
	n, err := b.source.Read(p)
	if stall.Stop(); err == nil {
		return n, nil
	}
	if b.wasRead = errors.Is(err, io.EOF); b.wasRead {
		return n, io.EOF
	}
	b.call.reusable, b.failure = false, b.call.explain(err)
	return n, b.failure
}

func (b *answerBody) Close() error {
	b.call.end(b.wasRead, b.failure)
	return nil
}
