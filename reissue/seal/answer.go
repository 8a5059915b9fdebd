package seal

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"strconv"
	"time"

	"github.com/execauth/execauth/internal/budget"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
)

const (
	// maxAnswerSize bounds the answer to /run, which holds the run's configuration and its asset events.
	maxAnswerSize = 64 << 20

	// An answer up to smallAnswer takes nothing from the budget. A larger one must be read within largeAnswerTimeout.
	smallAnswer        = 32 << 10
	largeAnswerTimeout = time.Minute
)

// An answer is a response that is held back, since its body decides one of its headers.
type answer struct {
	header http.Header
	status int
	body   []byte
	lost   *middleware.Refusal // why the body could not be held

	budget *budget.Budget
	task   string
	taken  int
}

func (a *answer) Header() http.Header { return a.header }

func (a *answer) WriteHeader(status int) {
	if a.status == 0 && status >= http.StatusOK {
		a.status = status
	}
}

func (a *answer) Write(p []byte) (int, error) {
	a.WriteHeader(http.StatusOK)
	if need := len(a.body) + len(p); a.lost == nil && need > cap(a.body) {
		a.lost = a.grow(need)
	}
	if a.lost == nil {
		a.body = append(a.body, p...)
	}
	return len(p), nil // An error would make a ReverseProxy cut the connection, with no word of why.
}

// grow makes room for need bytes, and for the whole body if its length is declared.
func (a *answer) grow(need int) *middleware.Refusal {
	declared, _ := strconv.Atoi(a.header.Get("Content-Length"))
	if need = max(need, declared); need > maxAnswerSize {
		return cannotSeal(fmt.Errorf("the answer to /run is larger than %d MiB", maxAnswerSize>>20))
	}
	size := min(max(need, 2*cap(a.body)), maxAnswerSize)
	if size > smallAnswer {
		if !a.budget.Take(a.task, size-a.taken) {
			return tryAgain(audit.Overloaded, errors.New("too many large answers to /run are held, of this task or of all"))
		}
		a.taken = size
	}
	a.body = append(make([]byte, 0, size), a.body...)
	return nil
}

func (a *answer) send(w http.ResponseWriter) {
	if a.taken > 0 {
		_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(largeAnswerTimeout)) // Not every server has deadlines.
	}
	maps.Copy(w.Header(), a.header)
	w.WriteHeader(a.status)
	_, _ = w.Write(a.body)
}

func (a *answer) release() {
	if a.taken > 0 {
		a.budget.Return(a.task, a.taken)
	}
}
