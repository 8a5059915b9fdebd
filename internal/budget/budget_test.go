package budget_test

import (
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/budget"
)

// takeAll lets each of some tasks take n as often as it can, and returns how much they got in all.
func takeAll(b *budget.Budget, tasks, n int) (sum int) {
	for task := range tasks {
		for b.Take(strconv.Itoa(task), n) {
			sum += n
		}
	}
	return sum
}

func TestOneTaskGetsOnlyItsShare(t *testing.T) {
	b := &budget.Budget{Total: 100, PerTask: 10}
	assert.Equal(t, 10, takeAll(b, 1, 1))
	b.Return("0", 3)
	assert.Equal(t, 3, takeAll(b, 1, 1))
}

func TestBusyTasksLeaveRoomForQuietOnes(t *testing.T) {
	b := &budget.Budget{Total: 100, PerTask: 10}
	assert.Equal(t, 50+15, takeAll(b, 20, 1), "five tasks fill half, and each other gets one")
	assert.True(t, b.Take("quiet", 1))
}

func TestLargeTakersLeaveRoomForSmallerOnes(t *testing.T) {
	b := &budget.Budget{Total: 64, PerTask: 16}
	assert.Equal(t, 48, takeAll(b, 100, 16))
	assert.False(t, b.Take("large", 9))
	assert.True(t, b.Take("small", 8))
	b.Return("0", 16)
	b.Return("small", 8)
	assert.True(t, b.Take("large", 16))
}
