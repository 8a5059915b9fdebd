package front

import (
	"container/list"
	"net/http"
	"sync"
)

// connections bounds the open connections, each of which costs a goroutine and buffers. Beyond
// the limit it closes the one that has waited longest for a request, so whoever holds
// connections open locks nobody out. A worker whose idle connection is closed opens another.
type connections struct {
	limit int

	mu   sync.Mutex
	open int
	idle list.List // of *workerConn, the longest idle first
}

func (cs *connections) note(c *workerConn, state http.ConnState) {
	cs.mu.Lock()
	defer cs.mu.Unlock()
	cs.removeIdle(c)
	switch state {
	case http.StateNew:
		cs.open++
		c.idle = cs.idle.PushBack(c)
		if cs.open > cs.limit {
			oldest := cs.idle.Front().Value.(*workerConn)
			cs.removeIdle(oldest)
			cs.forget(oldest)
			_ = oldest.socket.Close() // Closing TLS could wait for the client.
		}
	case http.StateIdle:
		if !c.forgotten {
			c.idle = cs.idle.PushBack(c)
		}
	case http.StateClosed, http.StateHijacked:
		cs.forget(c)
	}
}

func (cs *connections) removeIdle(c *workerConn) {
	if c.idle != nil {
		cs.idle.Remove(c.idle)
		c.idle = nil
	}
}

func (cs *connections) forget(c *workerConn) {
	if !c.forgotten {
		c.forgotten = true
		cs.open--
	}
}
