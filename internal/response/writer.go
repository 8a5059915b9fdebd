package response

import (
	"bufio"
	"io"
	"net"
	"net/http"
	"time"
)

// A Hook is called once, with the final status, unless the connection is hijacked.
type Hook interface {
	BeforeHeaders(w http.ResponseWriter, status int)
}

// A Writer lets its Hook change the headers just before they go out.
// It has the optional methods of a server's
// ResponseWriter; one that the wrapped writer lacks returns http.ErrNotSupported.
type Writer struct {
	http.ResponseWriter
	Hook             Hook
	decided, flushed bool
}

// Serve runs next on w.
func (w *Writer) Serve(next http.Handler, r *http.Request) {
	next.ServeHTTP(w, r)
	w.beforeHeaders(http.StatusOK) // for a handler that wrote nothing
}

// Decided reports whether the time for the Hook has passed.
func (w *Writer) Decided() bool { return w.decided }

// Unsent reports whether gin or echo still holds the headers back, and may change the status.
func (w *Writer) Unsent() bool {
	f, ok := InFramework(w.ResponseWriter)
	return ok && !f.Sent && !w.flushed // echo v4 takes no note of a flush.
}

// Decide ends the time for the Hook.
func (w *Writer) Decide() { w.decided = true }

func (w *Writer) beforeHeaders(status int) {
	if !w.decided {
		w.decided = true
		w.Hook.BeforeHeaders(w.ResponseWriter, status)
	}
}

func (w *Writer) WriteHeader(status int) {
	// After any other 1xx, the final headers are still to come.
	if status >= http.StatusOK || status == http.StatusSwitchingProtocols {
		w.beforeHeaders(status)
	}
	w.ResponseWriter.WriteHeader(status)
}

func (w *Writer) Write(p []byte) (int, error) {
	w.beforeHeaders(http.StatusOK)
	return w.ResponseWriter.Write(p)
}

// ReadFrom keeps sendfile within reach once the headers are decided. Before
// that it copies through Write, since src may be slow, empty or broken.
func (w *Writer) ReadFrom(src io.Reader) (int64, error) {
	if !w.decided {
		return io.Copy(struct{ io.Writer }{w}, src)
	}
	return io.Copy(w.ResponseWriter, src)
}

func (w *Writer) Flush() { _ = w.FlushError() }

func (w *Writer) FlushError() error {
	w.beforeHeaders(http.StatusOK)
	err := http.NewResponseController(w.ResponseWriter).Flush()
	w.flushed = w.flushed || err == nil
	return err
}

func (w *Writer) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, rw, err := http.NewResponseController(w.ResponseWriter).Hijack()
	if err == nil {
		w.decided = true // The handler writes its own headers.
	}
	return conn, rw, err
}

// CloseNotify is deprecated, but gin's Stream panics without it.
func (w *Writer) CloseNotify() <-chan bool {
	for layer := range Layers(w.ResponseWriter) {
		if notifier, ok := layer.(interface{ CloseNotify() <-chan bool }); ok {
			return notifier.CloseNotify()
		}
	}
	return nil
}

func (w *Writer) SetReadDeadline(t time.Time) error {
	return http.NewResponseController(w.ResponseWriter).SetReadDeadline(t)
}

func (w *Writer) SetWriteDeadline(t time.Time) error {
	return http.NewResponseController(w.ResponseWriter).SetWriteDeadline(t)
}

func (w *Writer) EnableFullDuplex() error {
	return http.NewResponseController(w.ResponseWriter).EnableFullDuplex()
}

func (w *Writer) Unwrap() http.ResponseWriter { return w.ResponseWriter }
