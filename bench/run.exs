Code.require_file("support/measure.exs", __DIR__)
Code.require_file("support/tenant_loads.exs", __DIR__)

sections =
  ~w(echo work snippets fetch scaling languages durable sleep pressure tenants agents cluster fipa)

chosen = if System.argv() == [], do: sections, else: System.argv()
if chosen -- sections != [], do: Mix.raise("the sections are: #{Enum.join(sections, ", ")}")

Logger.configure(level: :error)
{:ok, _} = Supervisor.start_link([Caxton.Runtime, Caxton.Platform], strategy: :one_for_one)

IO.puts(
  "Elixir #{System.version()}, OTP #{System.otp_release()}, #{System.schedulers_online()} schedulers"
)

for section <- chosen do
  IO.puts("\n## #{section}\n")
  # Each section has its own process, so that it inherits no other's heap or mailbox.
  Task.await(Task.async(fn -> Code.require_file("#{section}.exs", __DIR__) end), :infinity)
end
