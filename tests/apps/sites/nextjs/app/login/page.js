import { cookies } from "next/headers";
import { redirect } from "next/navigation";

async function signIn(form) {
  "use server";
  if (form.get("password") === "sesame") {
    (await cookies()).set("session", "member", { httpOnly: true });
    redirect("/members");
  }
}

export default function Login() {
  return (
    <form action={signIn}>
      <h1>Sign in</h1>
      <input name="password" />
    </form>
  );
}
