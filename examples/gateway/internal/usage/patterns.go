package usage

import (
	"slices"
	"strings"
)

// A byPattern finds values by the pattern that they stand under: an exact name, or a prefix and "*".
// It keeps a review's time in step with the size of the policy.
type byPattern[V any] struct {
	values  map[string][]V
	lengths []int // of the prefixes
}

func (x *byPattern[V]) add(pattern string, value V) {
	if x.values == nil {
		x.values = map[string][]V{}
	}
	x.values[pattern] = append(x.values[pattern], value)
	if prefix, ok := strings.CutSuffix(pattern, "*"); ok && !slices.Contains(x.lengths, len(prefix)) {
		x.lengths = append(x.lengths, len(prefix))
	}
}

// matching may return a value twice.
func (x *byPattern[V]) matching(name string) []V {
	found := slices.Clip(x.values[name])
	for _, length := range x.lengths {
		if length <= len(name) {
			found = append(found, x.values[name[:length]+"*"]...)
		}
	}
	return found
}
