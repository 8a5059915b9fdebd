package execution

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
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
	api  *API
	task string
	call bool

	owner string // of the bytes
	bytes int
}

func (h *holding) release() {
	if h.call {
		h.api.calls.Return(h.task, 1)
	}
	if h.bytes > 0 {
		h.api.bodies.Return(h.owner, h.bytes)
	}
}

func (h *holding) takeCall() error {
	if h.call = h.api.calls.Take(h.task, 1); !h.call {
		return unavailable(audit.Overloaded, errors.New("too many calls are in flight, of this task or of all"))
	}
	return nil
}

var errTooLarge = fmt.Errorf("the body is larger than %d MiB", maxBodySize>>20)

// takeBody reads r's body into memory, and leaves it whole for the handler. The
// tasks of a Dag have one share, since a Dag can have any number of them.
func (h *holding) takeBody(w http.ResponseWriter, r *http.Request, caller policy.Caller) ([]byte, error) {
	if r.ContentLength > maxBodySize {
		return nil, errTooLarge
	}
	var read bytes.Buffer
	source := r.Body
	defer func() {
		r.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(read.Bytes()), source), source}
	}()

	_, err := read.ReadFrom(io.LimitReader(source, smallBody+1))
	if err == nil && read.Len() > smallBody {
		size := maxBodySize
		if r.ContentLength > 0 {
			size = int(r.ContentLength)
		}
		h.owner = cmp.Or(caller.DagID, h.task)
		if !h.api.bodies.Take(h.owner, size) {
			return nil, unavailable(audit.Overloaded, errors.New("too many large bodies are in flight, of this Dag or of all"))
		}
		h.bytes = size
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(largeBodyTimeout)) // Not every server has deadlines.
		if r.ContentLength > 0 {
			read.Grow(size - read.Len() + bytes.MinRead)
		}
		_, err = read.ReadFrom(io.LimitReader(source, int64(size-read.Len())+1))
		if unused := size - read.Cap(); unused > 0 {
			h.api.bodies.Return(h.owner, unused)
			h.bytes -= unused
		}
	}
	switch {
	case err != nil: // Its text may quote a trailer.
		return nil, unavailable(audit.BadRequest, errors.New("the body was cut short, came too slowly, or is malformed"))
	case read.Len() > maxBodySize:
		return nil, errTooLarge
	}
	return read.Bytes(), nil
}
