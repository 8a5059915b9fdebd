package policy

import (
	"iter"
	"slices"
	"strings"
)

// An index holds values by pattern: an exact name, or a prefix and "*". The cost
// of a look-up does not grow with the number of patterns. A nil index is empty.
type index[V any] struct {
	exact, prefixes map[string][]V
	lengths         []int // of the prefixes
}

func (x *index[V]) add(pattern string, value V) {
	into := &x.exact
	key, isPrefix := strings.CutSuffix(pattern, "*")
	if isPrefix {
		if into = &x.prefixes; !slices.Contains(x.lengths, len(key)) {
			x.lengths = append(x.lengths, len(key))
		}
	}
	if *into == nil {
		*into = map[string][]V{}
	}
	(*into)[key] = append((*into)[key], value)
}

// matching yields the values of every pattern that matches name.
func (x *index[V]) matching(name string) iter.Seq[V] {
	return func(yield func(V) bool) {
		if x == nil {
			return
		}
		for _, value := range x.exact[name] {
			if !yield(value) {
				return
			}
		}
		for _, length := range x.lengths {
			if length > len(name) {
				continue
			}
			for _, value := range x.prefixes[name[:length]] {
				if !yield(value) {
					return
				}
			}
		}
	}
}

func (x *index[V]) matches(name string) bool {
	for range x.matching(name) {
		return true
	}
	return false
}

// has reports whether the index has this very pattern.
func (x *index[V]) has(pattern string) bool {
	if x == nil {
		return false
	}
	if prefix, isPrefix := strings.CutSuffix(pattern, "*"); isPrefix {
		return x.prefixes[prefix] != nil
	}
	return x.exact[pattern] != nil
}

// A patterns is an index that only tells whether a name matches.
type patterns = index[struct{}]

// with adds pattern to set, which it makes if need be.
func with(set *patterns, pattern string) *patterns {
	if set == nil {
		set = new(patterns)
	}
	set.add(pattern, struct{}{})
	return set
}
