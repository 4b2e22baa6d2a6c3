# Half of the jobs are in several queues before the worker starts. The worker loads this file too.
require 'sidekiq'
require 'sidekiq/api'

class DoubleJob
  include Sidekiq::Worker

  def perform(number)
    File.write(ENV.fetch('RUNS_FILE'), "#{number}\n", mode: 'a')
    Sidekiq.redis { |redis| redis.set("doubled:#{number}", number * 2) }
  end
end

QUEUES = %w[critical default mail reports imports low].freeze

def enqueue(numbers)
  numbers.each { |number| DoubleJob.set(queue: QUEUES[number % QUEUES.size]).perform_async(number) }
end

def wait_for_results(count)
  deadline = Time.now + 20
  loop do
    stored = Sidekiq.redis { |redis| redis.mget(*Array.new(count) { |number| "doubled:#{number}" }) }
    return if stored == Array.new(count) { |number| (number * 2).to_s }
    abort "the results are #{stored}" if Time.now > deadline
    sleep 0.05
  end
end

unless Sidekiq.server?
  count = Integer(ENV.fetch('JOBS'))
  enqueue(0...count / 2)
  spawn('sidekiq', '-r', File.expand_path(__FILE__), *QUEUES.flat_map { |name| ['-q', name] })
  wait_for_results(count / 2)
  enqueue(count / 2...count)
  wait_for_results(count)

  left = QUEUES.sum { |name| Sidekiq::Queue.new(name).size } + Sidekiq::RetrySet.new.size
  abort "#{left} jobs are left" unless left.zero?
  puts "passed: Sidekiq #{Sidekiq::VERSION}"
end
