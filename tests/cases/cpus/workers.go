// Sorts slices in goroutines, which keeps the scheduler and the collector busy.
package main

import (
	"fmt"
	"sort"
)

const jobs, workers = 400, 8

func work(seeds <-chan uint32, medians chan<- uint32) {
	for seed := range seeds {
		numbers := make([]uint32, 50000)
		for index := range numbers {
			seed = seed*1664525 + 1013904223
			numbers[index] = seed
		}
		sort.Slice(numbers, func(a, b int) bool { return numbers[a] < numbers[b] })
		medians <- numbers[len(numbers)/2]
	}
}

func main() {
	seeds, medians := make(chan uint32, jobs), make(chan uint32)
	for worker := 0; worker < workers; worker++ {
		go work(seeds, medians)
	}
	for job := 0; job < jobs; job++ {
		seeds <- uint32(job)
	}
	var sum uint32
	for job := 0; job < jobs; job++ {
		sum += <-medians
	}
	fmt.Println(sum)
}
