package execution

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/execauth/execauth/middleware/audit"
)

const (
	// The Task SDK has one call in flight for a task.
	maxCallsPerTask = 64
	maxCalls        = 2048

	// A body up to smallBody counts only as its call. Larger bodies share maxHeldBytes,
	// and must arrive within largeBodyTimeout.
	smallBody        = 16 << 10
	maxBodySize      = 16 << 20
	maxHeldBytes     = 64 << 20
	largeBodyTimeout = 30 * time.Second
)

// A holding is what one request has taken from the API's budgets.
type holding struct {
	api   *API
	task  string
	call  bool
	bytes int
}

func (h *holding) release() {
	if h.call {
		h.api.calls.Return(h.task, 1)
	}
	if h.bytes > 0 {
		h.api.bodies.Return(h.task, h.bytes)
	}
}

func (h *holding) takeCall() error {
	if h.call = h.api.calls.Take(h.task, 1); !h.call {
		return unavailable(audit.Overloaded, errors.New("too many calls are in flight, of this task or of all"))
	}
	return nil
}

var errTooLarge = fmt.Errorf("the body is larger than %d MiB", maxBodySize>>20)

// takeBody reads r's body into memory, and leaves it whole for the handler.
func (h *holding) takeBody(w http.ResponseWriter, r *http.Request) ([]byte, error) {
	if r.ContentLength > maxBodySize {
		return nil, errTooLarge
	}
	size := int(r.ContentLength)
	if size < 0 {
		size = maxBodySize
	}
	if size > smallBody {
		if !h.api.bodies.Take(h.task, size) {
			return nil, unavailable(audit.Overloaded, errors.New("too many large bodies are in flight, of this task or of all"))
		}
		h.bytes = size
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(largeBodyTimeout)) // Not every server has deadlines.
	}

	read := bytes.NewBuffer(make([]byte, 0, max(r.ContentLength, 0)+bytes.MinRead))
	_, err := read.ReadFrom(io.LimitReader(r.Body, int64(size)+1))
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(read.Bytes()), r.Body), r.Body}
	switch {
	case err != nil: // Its text may quote a trailer.
		return nil, unavailable(audit.BadRequest, errors.New("the body was cut short, came too slowly, or is malformed"))
	case read.Len() > size:
		return nil, errTooLarge
	}
	return read.Bytes(), nil
}
