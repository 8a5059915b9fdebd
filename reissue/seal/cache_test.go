package seal

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
)

func TestTheCacheKeepsTwoGenerations(t *testing.T) {
	var c cache
	const size = 1 << 20
	envelope := func(i int) string { return fmt.Sprint(i) + strings.Repeat("x", size) }
	for i := range 100 {
		text := envelope(i)
		c.add(&opened{envelope: &text})
		assert.LessOrEqual(t, (len(c.current)+len(c.previous))*2*size, 2*generationBytes)
		assert.NotNil(t, c.get(envelope(max(i-10, 0))))
	}
	assert.Nil(t, c.get(envelope(0)))
}
