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

// A Writer lets its Hook change the headers just before they go out. A Writer has the
// optional methods of a server's ResponseWriter. A method that the wrapped writer lacks
// returns http.ErrNotSupported.
type Writer struct {
	http.ResponseWriter
	Hook              Hook
	decided, replaced bool
}

// Serve runs next on this Writer.
func (w *Writer) Serve(next http.Handler, r *http.Request) {
	next.ServeHTTP(w, r)
	w.beforeHeaders(http.StatusOK) // for a handler that wrote nothing
}

// Decided reports whether the time for the Hook has passed.
func (w *Writer) Decided() bool { return w.decided }

// Replace lets a Hook answer with instead. What the handler writes from then on is dropped.
func (w *Writer) Replace(instead http.Handler, r *http.Request) {
	w.replaced = true
	w.Header().Del("Content-Length")
	w.Header().Del("Content-Encoding")
	NoStore(w.Header())
	instead.ServeHTTP(w.ResponseWriter, r)
}

// Decide ends the time for the Hook.
func (w *Writer) Decide() { w.decided = true }

func (w *Writer) beforeHeaders(status int) {
	if !w.decided {
		w.decided = true
		w.Hook.BeforeHeaders(w.ResponseWriter, status)
	}
}

// IsFinal reports whether status ends the headers. After any 1xx but 101, more are to come.
func IsFinal(status int) bool {
	return status >= http.StatusOK || status == http.StatusSwitchingProtocols
}

func (w *Writer) WriteHeader(status int) {
	if IsFinal(status) {
		w.beforeHeaders(status)
	}
	if !w.replaced {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (w *Writer) Write(p []byte) (int, error) {
	w.beforeHeaders(http.StatusOK)
	if w.replaced {
		return len(p), nil
	}
	return w.ResponseWriter.Write(p)
}

// ReadFrom keeps sendfile within reach once the headers are decided. Before
// that it copies through Write, since src may be slow, empty or broken.
func (w *Writer) ReadFrom(src io.Reader) (int64, error) {
	if !w.decided || w.replaced {
		return io.Copy(struct{ io.Writer }{w}, src)
	}
	return io.Copy(w.ResponseWriter, src)
}

func (w *Writer) Flush() { _ = w.FlushError() }

func (w *Writer) FlushError() error {
	w.beforeHeaders(http.StatusOK)
	return http.NewResponseController(w.ResponseWriter).Flush()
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
