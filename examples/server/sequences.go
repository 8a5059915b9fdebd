package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strconv"

	"github.com/gorilla/mux"
)

// sequence returns an XCom's values for every map index, which is how xcom_pull reads them.
func (xs *xcoms) sequence(r *http.Request) []json.RawMessage {
	xs.mu.Lock()
	defer xs.mu.Unlock()
	byIndex := xs.values[nameOf(r)]
	var values []json.RawMessage
	for _, mapIndex := range slices.Sorted(maps.Keys(byIndex)) {
		values = append(values, byIndex[mapIndex])
	}
	return values
}

func (xs *xcoms) count(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Content-Range", fmt.Sprint("map_indexes ", len(xs.sequence(r))))
}

func (xs *xcoms) item(r *http.Request) reply { return xs.at(r, mux.Vars(r)["offset"]) }

// at follows Python's values[offset].
func (xs *xcoms) at(r *http.Request, offset string) reply {
	values := xs.sequence(r)
	i, err := strconv.Atoi(offset)
	if err != nil || i < -len(values) || i >= len(values) {
		return notFound("XCom at that offset")
	}
	return reply{http.StatusOK, values[(i+len(values))%len(values)]}
}

// slice follows Python's values[start:stop:step].
func (xs *xcoms) slice(r *http.Request) reply {
	values, query := xs.sequence(r), r.URL.Query()
	step, err := strconv.Atoi(cmp.Or(query.Get("step"), "1"))
	lowest, highest := 0, len(values)
	bounds := [2]int{lowest, highest}
	if step < 0 {
		lowest, highest = -1, len(values)-1
		bounds = [2]int{highest, lowest}
	}
	for i, name := range []string{"start", "stop"} {
		if query.Has(name) && err == nil {
			if bounds[i], err = strconv.Atoi(query.Get(name)); bounds[i] < 0 {
				bounds[i] += len(values)
			}
			bounds[i] = max(lowest, min(bounds[i], highest))
		}
	}
	if err != nil || step == 0 {
		return failure(http.StatusUnprocessableEntity, "invalid_request", "start, stop and step must be integers, and step not zero")
	}

	picked := []json.RawMessage{}
	step = min(step, len(values)+1) // so that adding it cannot overflow
	for i := bounds[0]; step > 0 && i < bounds[1] || step < 0 && i > bounds[1]; i += step {
		picked = append(picked, values[i])
	}
	return reply{http.StatusOK, picked}
}
